"""Finding the pictures in a folder, and which of them are one material's colour and maps."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from texjax.errors import InputError, MissingFileError
from texjax.io.files import PathLike

_log = logging.getLogger("texjax")

_SUFFIXES = ".png .jpg .jpeg .tif .tiff .webp .bmp .tga .exr .heic .heif .avif .gif .dds .psd"

# The words of ambientCG, Poly Haven, Poliigon, Megascans, Substance and the engines.
_COLOUR = r"(?:base[-_ ]?)?colou?r|col|albedo|alb|diffuse|diff|dif|bc|c|d"
_NORMAL = r"(?:normals?|norm|nor|nrml?)(?:[-_ ]?(?:open)?gl|[-_ ]?dx|[-_ ]?directx)?|n"
_DATA = (
    r"rough(?:ness)?|rgh|gloss(?:iness)?|smoothness|metal(?:ness|lic)?|spec(?:ular)?|refl(?:ection)?"
    r"|(?:ambient[-_ ]?)?occlusion|ao|occ|cavity|curvature|disp(?:lacement)?|height|bump|depth"
    r"|opacity|alpha|mask|translucen(?:t|cy)|transmission|emissi(?:on|ve)|scattering|sss|fuzz|ior"
    r"|arm|orm|rma|mra|rough[-_ ]?ao|anisotropy(?:[-_ ]?(?:strength|rotation))?|id"
    r"|metallic[-_ ]?(?:roughness|smoothness)|occlusionroughnessmetallic|spec[-_ ]?ior"
    r"|[rhsmeo]"
)
# What may follow: a variant, a depth, a resolution, and Poliigon's workflow.
_NAME = re.compile(
    rf"(?P<before>.*?)(?:^|[-_. ])(?:(?P<colour>{_COLOUR})|(?P<normal>{_NORMAL})|{_DATA})"
    r"(?:[-_ ]?map)?(?P<variant>(?:[-_ ]?(?:var)?[0-9]{1,2})?)"
    r"(?P<after>(?:[-_. ](?:[0-9]{1,2}k|[0-9]{3,5}))?)(?:(?<=k)[-_](?:metalness|specular))?",
    re.IGNORECASE,
)
_PREVIEW = re.compile(r"(?:^|[-_. ])(?:preview|thumb(?:nail)?)[0-9]*$", re.IGNORECASE)
_DOWNLOAD = re.compile(r"_[0-9]{1,2}k-(?:jpg|png)$")  # as ambientCG names one


class MaterialFiles(NamedTuple):
    """A picture, with the maps that belong to it."""

    colour: str
    maps: tuple[str, ...]
    subfolder: Path  # that it is in, below the folder that was searched

    @property
    def name(self) -> str:
        """Give the material's own name, without any word for its colour."""
        match = _NAME.fullmatch(stem := Path(self.colour).stem)
        if match and match["before"] and (self.maps or len(match["colour"] or "") > 2):
            return match["before"] + match["variant"] + match["after"]
        return stem

    @property
    def is_data(self) -> bool:
        """Tell whether a map stands in for the colour. Alone, only normals are surely one."""
        return _rank(_NAME.fullmatch(Path(self.colour).stem)) >= (2 if self.maps else 3)


def find_materials(
    sources: Iterable[PathLike], output: PathLike, renamed: bool = False
) -> list[MaterialFiles]:
    """List the materials among `sources`, searching any folders but for the `output` folder.

    Unless their results are to be `renamed`, none may be in that folder.
    """
    groups: defaultdict[tuple[Path, Path], list[Path]] = defaultdict(list)
    for source in (sources := [Path(each) for each in sources]):
        if not source.is_dir():
            groups[source.parent, Path()].append(source)
            continue
        for folder, files in _walk(source, Path(output)):
            groups[folder, folder.relative_to(source)] += _without_previews(files)
    if not any(groups.values()):
        names = " or ".join(map(str, sources)) or "an empty list"
        raise MissingFileError(f"there are no pictures in {names}. Give another folder.")
    for (folder, _), files in () if renamed else groups.items():
        if files and folder.is_dir() and Path(output).is_dir() and folder.samefile(output):
            raise InputError(
                f"results keep their inputs' names, so in {output} they would replace them. "
                "Choose another folder."
            )
    return [
        MaterialFiles(str(colour), tuple(map(str, maps)), subfolder)
        for (_, subfolder), files in groups.items()
        for colour, *maps in _grouped(sorted(set(files)))
    ]


def _walk(top: Path, output: Path) -> Iterator[tuple[Path, list[Path]]]:
    """Yield each folder's pictures, less hidden files and the copies that macOS adds to a zip.

    A link to a folder is followed, unless it leads back to one that it is in.
    """

    def note(error: OSError) -> None:
        _log.warning("can't read %s: %s", error.filename, error.strerror)

    for name, below, names in os.walk(top, onerror=note, followlinks=True):
        folder, hidden = Path(name), (".", "__MACOSX")
        way = [Path(os.path.realpath(top / up)) for up in (folder.relative_to(top) / "x").parents]
        real = {each: Path(os.path.realpath(folder / each)) for each in sorted(below)}
        loops = [each for each in real if any(up.is_relative_to(real[each]) for up in way)]
        paths = [folder / each for each in names if not each.startswith(hidden)]
        pictures = [path for path in paths if path.suffix.lower() in _SUFFIXES.split()]
        broken = [path.name for path in paths if path not in pictures and not os.path.exists(path)]  # noqa: PTH110
        for each in *loops, *broken:
            _log.warning("%s is a link that loops or is broken, and is left out", folder / each)
        results = Path(os.path.realpath(output))
        below[:] = [
            n for n in real if not (n.startswith(hidden) or n in loops or real[n] == results)
        ]
        yield folder, pictures


def _without_previews(files: list[Path]) -> list[Path]:
    """Leave out a download's picture of its material on a ball.

    Such a picture is called a preview or a thumbnail, or by ambientCG has the bare name.
    """
    materials = [match["before"].lower() for f in files if (match := _NAME.fullmatch(f.stem))]
    bare = {_DOWNLOAD.sub("", name) for name in materials if _DOWNLOAD.search(name)}
    previews = [
        f for f in files if f.stem.lower() in bare or (materials and _PREVIEW.search(f.stem))
    ]
    for path in previews:
        _log.warning("%s is taken for a preview, and left out", path)
    return [path for path in files if path not in previews]


def _grouped(files: list[Path]) -> Iterator[list[Path]]:
    """Yield each material's files, with the one that decides what is copied where first.

    That is its colour, or a picture of its bare name, or else any map but the normals. Files that
    differ only in a number are of one material, unless its maps are numbered too.
    """
    matches = {path: _NAME.fullmatch(path.stem) for path in files}
    stems = {path.stem.lower() for path in files}
    for path in files:  # Beside tile_a and tile_b, tile_c and tile_d are a series and no maps.
        start = path.stem[:-1].lower()
        if not start[-1:].isalpha() and {f"{start}a", f"{start}b"} <= stems:
            matches[path] = None
    groups: defaultdict[str, list[Path]] = defaultdict(list)
    for path, match in matches.items():
        if match:
            groups[(match["before"] + match["after"]).lower()].append(path)
    for path in (path for path in files if not matches[path]):
        group = groups.get(path.stem.lower(), [])
        if group and not any(_rank(matches[each]) < 2 for each in group):
            group.append(path)
        else:
            yield [path]
    for group in groups.values():
        numbered: defaultdict[str, list[Path]] = defaultdict(list)
        for path in sorted(group, key=lambda path: _rank(matches[path])):
            numbered[match["variant"] if (match := matches[path]) else ""].append(path)
        kinds = [{_rank(matches[path]) for path in each} for each in numbered.values()]
        if all(kind == kinds[0] for kind in kinds):
            yield from numbered.values()
        else:
            yield [path for each in numbered.values() for path in each]


def _rank(match: re.Match[str] | None) -> int:
    """Order a material's files: its colour, its bare name, any data, and then the normals."""
    return 1 if match is None else 0 if match["colour"] else 3 if match["normal"] else 2
