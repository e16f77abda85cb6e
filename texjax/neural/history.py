History = list  # HANDOVER
