"""The experiments of Georgiadis et al. (2015), on TQC and compact representations."""

import io
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

import texjax
from experiments.papers import common
from experiments.papers.common import KEY, Options, Result, Row, Size

SIZES = {
    "side": Size(256, 64, "of each texture", 64),
    "crop": Size(96, 32, "of a crop for retrieval; VIF needs 41", 16),
    "frames": Size(12, 3, "of a clip", 3),
    "budget": Size(10, 200, "in thousandths of the raw bytes, for codecs"),
}
PATHS = {"clip": "for clips; default: each texture, swaying"}
SHOWN = 192  # the side of the part of a result that a figure has
CROPS = 4  # of each texture, for retrieval


def parts_of(exemplar: Any, result: Any) -> Row:
    structural, statistical, total = map(float, texjax.tqc(exemplar, result))
    return {"Structural": structural, "Statistical": statistical, "TQC": total}


def psnr(exemplar: Any, result: Any) -> float:
    return float(-10 * np.log10(np.mean((np.asarray(result) - exemplar) ** 2) + 1e-10))


def scale(options: Options) -> Result:
    """Section 4.5: a quarter of the pixels, spent on samples of each size."""
    rows, pictures = [], []
    sides = [side for n in (16, 8, 4, 2.1) if (side := int(options.side / n) // 4 * 4) >= 16]
    for name, exemplar in common.squares(options).items():
        pictures.append({name: exemplar[:SHOWN, :SHOWN]})
        for side in sides:
            summary = texjax.summarise(KEY, exemplar, ratio=0.26, side=side)
            result = np.asarray(texjax.regrow(KEY, summary, exemplar.shape[:2]))
            rows.append({"Texture": name, "Side": side, "Samples": len(summary.samples)})
            rows[-1] |= parts_of(exemplar, result)
            pictures[-1][f"{len(summary.samples)} of {side}x{side}"] = result[:SHOWN, :SHOWN]
    chart = common.plot(rows, "Side", ["Structural", "Statistical", "TQC"], "Texture")
    return Result(rows, common.stacked(chart, common.sheet(pictures)))


def ranking(options: Options) -> Result:
    """Figures 10 and 11, on results whose right order is known: ever more tiles are shuffled."""
    rows, pictures, counts = [], [], (2, 4, 8, 16)
    for name, exemplar in common.squares(options, options.side // 16 * 16).items():
        grown = texjax.synthesize(KEY, exemplar, exemplar.shape[:2], preset="fast")
        results = {"whole": grown} | {
            f"{n}x{n}": texjax.shuffle_tiles(KEY, grown, n) for n in counts
        }
        scores = {label: parts_of(exemplar, result) for label, result in results.items()}
        for measure in "TQC", "Statistical", "Structural":
            values = {label: score[measure] for label, score in scores.items()}
            right = np.mean([a < b for a, b in itertools.combinations(values.values(), 2)])
            rows.append({"Texture": name, "Measure": measure, "Pairs in order": right} | values)
            if measure != "Structural":
                order = sorted(values, key=values.__getitem__)
                shown = {f"{name}, by {measure}": exemplar} | {n: results[n] for n in order}
                pictures.append({n: common.square(image, 128) for n, image in shown.items()})
    return Result(common.with_means(rows, "Measure"), common.sheet(pictures))


def within(image: np.ndarray, kind: str, limit: int) -> tuple[np.ndarray, int]:
    """At the best quality that fits, or at the worst if none does."""
    for quality in range(100, -1, -1):
        common.as_pillow(image).save(
            file := io.BytesIO(), kind, quality=quality, optimize=True, method=6
        )
        if (size := file.tell()) <= limit:
            break
    return np.asarray(Image.open(file), np.float32) / 255, size


def coded(image: np.ndarray, ratio: float) -> dict[str, tuple[np.ndarray, int]]:
    data = texjax.compress(KEY, image, ratio=ratio).data
    ours = np.asarray(texjax.decompress(data)), len(data)
    return {"texjax": ours} | {kind: within(image, kind, len(data)) for kind in ("JPEG", "WebP")}


def codecs(options: Options) -> Result:
    """Whole pictures at one budget, beside JPEG and WebP at their best within our bytes."""
    rows, pictures = [], []
    for name, image in options.pictures.items():
        pictures.append({name: image[:256, :256]})
        for kind, (result, size) in coded(image, options.budget / 1000).items():
            found = texjax.compare(image, result)
            rows.append({"Texture": name, "Codec": kind, "Bytes": size, "TQC": found.tqc})
            rows[-1] |= {"Sharpness": found.sharpness, "PSNR": psnr(image, result)}
            pictures[-1][kind] = result[:256, :256]
    return Result(rows, common.sheet(pictures))


def quality(options: Options) -> Result:
    """Quality against bytes."""
    rows = []
    for name, image in common.squares(options).items():
        for ratio in (0.1, 0.4) if options.tiny else (0.01, 0.02, 0.05, 0.4):
            for kind, (result, size) in coded(image, ratio).items():
                rows.append({"Texture": name, "Ratio": ratio, "Codec": kind, "Bytes": float(size)})
                rows[-1] |= {"TQC": parts_of(image, result)["TQC"], "PSNR": psnr(image, result)}
    chart = common.plot(
        common.means(rows, "Ratio", "Codec"), "Bytes", ["TQC", "PSNR"], "Codec", True
    )
    return Result(common.with_means(rows, "Ratio", "Codec"), chart)


def swaying(image: np.ndarray, count: int) -> np.ndarray:
    """Frames in 8 bits, in which waves run across a picture."""
    y, x, channel = np.indices(image.shape)
    moved = ((y + 2 * np.sin(x / 20 + t / 2), x + 2 * np.sin(y / 27 - t / 3)) for t in range(count))
    frames = [
        ndimage.map_coordinates(image, (*to, channel), order=1, mode="reflect") for to in moved
    ]
    return np.rint(255 * np.stack(frames)).astype(np.uint8)


def clips(options: Options) -> Result:
    """Table 1. Motion is the change from frame to frame, over the original's."""
    if options.clip:
        given = {options.clip: texjax.read_clip(options.clip, count=options.frames).frames}
    else:
        given = {n: swaying(x, options.frames) for n, x in common.squares(options).items()}
    rows, pictures = [], []
    for name, clip in given.items():
        frames = np.asarray(clip, np.float32) / 255
        pictures.append({name: frames[-1, :SHOWN, :SHOWN]})
        for ratio in (0.4,) if options.tiny else (0.003, 0.01, 0.4, 0.6):
            made = texjax.compress(KEY, clip, ratio=ratio)
            result = np.asarray(texjax.decompress(made.data).frames, np.float32) / 255
            ours, theirs = (abs(np.diff(x, axis=0)).mean() + 1e-9 for x in (result, frames))
            rows.append({"Texture": name, "Ratio": ratio, "Bytes": len(made.data)})
            rows[-1] |= {"Synthesised": made.synthesised, "Motion": ours / theirs}
            rows[-1]["TQC"] = np.mean([parts_of(frames[n], result[n])["TQC"] for n in (0, -1)])
            rows[-1]["PSNR"] = psnr(frames, result)
            pictures[-1][f"ratio {ratio}"] = result[-1, :SHOWN, :SHOWN]
    return Result(common.with_means(rows, "Ratio"), common.sheet(pictures))


def crops_of(options: Options) -> np.ndarray:
    """Four of each picture that is large enough. They meet at its middle, and share no pixel."""
    crops, side = [], options.crop
    for image in options.pictures.values():
        top, left = (length // 2 - side for length in image.shape[:2])
        if min(top, left) >= 0:
            crops += [
                image[top + y :, left + x :][:side, :side] for y in (0, side) for x in (0, side)
            ]
    if len(crops) < 2 * CROPS:
        raise texjax.InputError(
            f"retrieval needs two pictures of {2 * side} pixels a side. Give a smaller --crop."
        )
    return np.stack(crops)


def peers(crops: np.ndarray) -> dict[str, np.ndarray]:
    """Distances by TorchMetrics, on grey levels, as these three are defined."""
    try:
        import torch
        from torchmetrics.functional import image as metrics
    except ImportError as error:
        raise texjax.InputError("retrieval needs pip install '.[experiments]'.") from error
    measures: dict[str, Callable[..., Any]] = {
        "PSNR": lambda a, b: -((a - b) ** 2).mean((1, 2, 3)),
        "SSIM": lambda a, b: metrics.structural_similarity_index_measure(
            a, b, data_range=1.0, reduction="none"
        ),
    }
    if crops.shape[1] >= 41:
        measures["VIF"] = lambda a, b: metrics.visual_information_fidelity(
            255 * a, 255 * b, reduction="none"
        )
    greys = torch.from_numpy(crops.mean(-1))[:, None]
    return {
        name: -np.stack([measure(greys, grey.expand_as(greys)).numpy() for grey in greys])
        for name, measure in measures.items()
    }


def retrieved(crops: np.ndarray, others: dict[str, np.ndarray]) -> Result:
    found = np.array(texjax.tqc_matrix(crops, stride=16))
    distances = dict(zip(("Structural", "Statistical", "TQC"), found, strict=True)) | others
    classes, rows = np.arange(len(crops)) // CROPS, []
    for name, matrix in distances.items():
        ranked = np.argsort(np.where(np.eye(len(crops)), np.inf, matrix), axis=1)
        hits = classes[ranked] == classes[:, None]
        for rank in range(1, CROPS):
            row = {"Measure": name, "Crops": len(crops), "Retrieved": rank}
            rows.append(row | {"Precision": hits[:, :rank].mean()})
    return Result(rows, common.plot(rows, "Retrieved", ["Precision"], "Measure"))


def retrieval(options: Options) -> Result:
    """Figure 8: each crop ranks all the others, and should find those of its own texture first."""
    crops = crops_of(options)
    return retrieved(crops, {} if options.tiny else peers(crops))


def grey(options: Options) -> Result:
    """Retrieval again, with each crop's colour, mean and contrast removed."""
    crops = crops_of(options).mean(-1, keepdims=True)
    crops -= crops.mean((1, 2), keepdims=True)
    return retrieved(
        np.clip(0.5 + 0.15 * crops / (crops.std((1, 2), keepdims=True) + 1e-6), 0, 1), {}
    )


def main(arguments: Sequence[str] | None = None) -> dict[str, Result]:
    parts, tiny = (
        (scale, ranking, quality, codecs, clips, retrieval, grey),
        ["quality", "retrieval"],
    )
    return common.run("representations", __doc__, parts, SIZES, arguments, tiny=tiny, paths=PATHS)


if __name__ == "__main__":
    main()
