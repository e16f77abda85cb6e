from texjax.io.image_reading import Picture, read_image, read_metadata, read_picture  # noqa: F401  # HANDOVER
from texjax.io.image_writing import write_image  # noqa: F401  # HANDOVER
