"""Check, time and train texjax on an accelerator, in half an hour."""
