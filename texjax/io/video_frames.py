"""From a decoded video frame to what a player shows: upright, with square pixels, in sRGB."""

from typing import TYPE_CHECKING

import numpy as np

from texjax.io import cicp

if TYPE_CHECKING:
    from av import VideoFrame, VideoStream

_BT709, _UNSPECIFIED, _BT2020 = 1, 2, 9  # in H.273's numbers
_LIMITED, _FULL = 1, 2  # FFmpeg's ranges
_WIDEST_PIXEL = 4


def as_shown(frame: "VideoFrame", stream: "VideoStream") -> np.ndarray:
    """uint8, (h, w, 3)."""
    codec = stream.codec_context
    primaries, transfer = codec.color_primaries, codec.color_trc
    aspect = stream.sample_aspect_ratio or codec.sample_aspect_ratio or 1
    stretch = aspect if 1 / _WIDEST_PIXEL <= aspect <= _WIDEST_PIXEL else 1
    width = max(round(frame.width * stretch), 1)

    if frame.colorspace == _UNSPECIFIED and frame.format.name.startswith(("yuv", "nv")):
        shorter, longer = sorted((frame.width, frame.height))
        if primaries == _BT2020:
            frame.colorspace = _BT2020
        elif primaries == _BT709 or shorter > 576 or longer >= 1280:  # HD, as players assume
            frame.colorspace = _BT709
    matrix = _display_matrix(frame)
    if cicp.is_srgb_curve(transfer) and primaries not in cicp.WIDE_GAMUTS:
        pixels = _in_rgb(frame, width, "rgb24")
    else:
        pixels = cicp.signal_to_srgb(_in_rgb(frame, width, "rgb48le"), primaries, transfer)

    (a, b), (c, d) = matrix  # which shows (x, y) at (ax + cy, bx + dy)
    if abs(b) > abs(a):
        pixels, a, d = pixels.swapaxes(0, 1), c, b
    return pixels[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]


def _in_rgb(frame: "VideoFrame", width: int, layout: str) -> np.ndarray:
    """Unless the ranges are named, older PyAVs convert everything by BT.601."""
    size = width, frame.height
    if not frame.format.name.startswith(("yuv", "nv")):
        return frame.reformat(*size, layout).to_ndarray()
    stored = _FULL if frame.color_range == _FULL or "yuvj" in frame.format.name else _LIMITED
    return frame.reformat(*size, layout, src_color_range=stored, dst_color_range=_FULL).to_ndarray()


def _display_matrix(frame: "VideoFrame") -> np.ndarray:
    """Its angle alone would take a mirror for a half turn."""
    stored = frame.side_data.get("DISPLAYMATRIX")
    return np.eye(2) if stored is None else np.frombuffer(stored, np.int32).reshape(3, 3)[:2, :2]
