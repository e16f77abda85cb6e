"""Writing a finished material for an engine: as files that importers know by name, or as glTF."""

import logging
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from texjax.arrays import Shape, has_alpha
from texjax.errors import InputError
from texjax.inputs.materials import Material, MaterialOptions, check_material, unpack
from texjax.inputs.ranges import fits_integers
from texjax.inputs.roles import MADE, by_role, last_word
from texjax.inputs.tracing import concrete
from texjax.io.clips import eight_bits
from texjax.io.files import PathLike, check_writable, made_folder
from texjax.io.image_writing import as_pillow
from texjax.io.input_files import Exemplars, InputFiles
from texjax.io.metadata import Metadata
from texjax.io.output_files import OutputFile, OutputFiles

_log = logging.getLogger("texjax")

GLB = ".glb"

_SUFFIXES = {"occlusion": "ao", "metalness": "metallic"}  # Any other map has its role's name.
_IN_GLB = *MADE, "metalness"
_REPEAT, _LINEAR, _MIPMAPPED = 10497, 9729, 9987  # as glTF numbers them


class EngineFiles(OutputFiles):
    """Where finished materials go: a.glb, or for a.png a_basecolor.png, a_normal.png and so on.

    With `both`, the second kind has the first beside it.
    """

    def __init__(
        self,
        path: str,
        count: int,
        like: Exemplars,
        *,
        kinds: Mapping[str, str] | None = None,
        directx: bool = False,
        both: bool = False,
        **kind: bool,
    ) -> None:
        stem, alone = str(Path(path).with_suffix("")), Path(path).suffix.lower() == GLB
        if directx and alone:
            raise InputError(f"a {GLB} always has OpenGL's normals. For DirectX's, give a folder.")
        suffix = ".png" if like.bits < 32 else ".exr" if like.metadata.linear else ".tif"
        super().__init__(stem + suffix, count, like._replace(maps=(), layers=()), **kind)
        self.directx, self.linear = directx, like.metadata.linear
        self.files[0] = self.files[0]._replace(ending=f"_basecolor{suffix}")
        own = by_role(unpack(like.subject).maps, kinds)
        deep = any(file.picture.bits > 8 for _, file in like.maps)
        for name in dict.fromkeys([*MADE, *own]):
            picture = own.get(name, np.zeros((1, 1, 3 if name == "normal" else 1)))
            bits, suffix = 16 if name == "height" or (deep and name in own) else 8, ".png"
            if not fits_integers(np.asarray(picture)):
                bits, suffix = 32, ".tif"
            ending = f"_{_SUFFIXES.get(name, last_word(name))}{suffix}"
            if any(ending == file.ending for file in self.files):
                ending = f"_{Path(name).stem}_{len(self.files)}{suffix}"
            parts = stem, ending, picture.shape[-1], bits, None, Metadata()
            self.files.append(OutputFile(*parts, maps=(name,)))
        whole = OutputFile(stem, Path(path).suffix if alone else GLB, 3, 8, None, Metadata())
        self.files = [whole] if alone else self.files + [whole] * both
        if alone and (others := [name for name in own if name not in _IN_GLB]):
            _log.warning("%s has no place for %s. A folder does.", path, ", ".join(others))

    def check_file(self, path: str, file: OutputFile, shape: Shape) -> None:
        if file.ending.lower() != GLB:
            super().check_file(path, file, shape)
        check_writable(path)

    def write_file(self, path: str, file: OutputFile, result: Material, scratch: Path) -> None:
        if file.ending.lower() == GLB:
            scratch.write_bytes(_encode_glb(result, Path(path).stem, self.linear))
            return
        if self.directx and file.maps == ("normal",):
            normal = np.array(result.maps["normal"])
            normal[..., 1] = 1 - normal[..., 1]
            result = Material(result.colour, {"normal": normal})
        super().write_file(path, file, result, scratch)


def write_material(path: PathLike, material: Material, *, directx: bool = False) -> list[str]:
    """Write what `make_material` gives, whole or not at all, and return the files' paths.

    Args:
        path: "wall.glb" is one glTF 2.0 file. "out/wall" gives "out/wall_basecolor.png", and
            beside it those for "normal", "height", "roughness", "ao" and any "metallic".
        directx: The normal map's green points down, as Unreal wants. Otherwise it points up.
    """
    colour, maps = unpack(material)
    check_material([colour], maps, MaterialOptions("data"), ["the colour"])
    if missing := [name for name in MADE if name not in maps]:
        raise InputError(f"the material has no {missing[0]} map. estimate_maps adds what it lacks.")
    arrays = {name: concrete(picture, f"the map {name}") for name, picture in maps.items()}
    like = Exemplars.of(Material(concrete(colour, "the colour"), arrays))
    made_folder(Path(path).parent)
    name = str(path) if Path(path).suffix.lower() == GLB else f"{path}.png"
    outputs = EngineFiles(name, 1, like, kinds={"normal": "xyz"}, directx=directx)
    outputs.check((len(colour), colour.shape[1]), InputFiles())
    return list(outputs.write([unpack(like.subject)]))


def _encode_glb(material: Material, name: str, linear: bool) -> bytes:
    """Put the material on an upright rectangle, of its proportions and a metre wide."""
    import trimesh

    colour, maps = np.array(material.colour), material.maps
    if linear:
        colour[..., :3] = colour[..., :3].clip(0, 1) ** (1 / 2.2)
    metal = maps.get("metalness", np.zeros_like(maps["roughness"]))
    packed = as_pillow(eight_bits(np.dstack([maps["occlusion"], maps["roughness"], metal])))
    surface = trimesh.visual.material.PBRMaterial(
        name=name,
        baseColorTexture=as_pillow(eight_bits(colour)).convert("RGB" + "A" * has_alpha(colour)),
        normalTexture=as_pillow(eight_bits(np.asarray(maps["normal"]))),
        occlusionTexture=packed,
        metallicRoughnessTexture=packed,
        metallicFactor=float("metalness" in maps),
        roughnessFactor=1.0,
        alphaMode="MASK" if has_alpha(colour) else None,
        doubleSided=True,
    )
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], np.float32)
    mesh = trimesh.Trimesh(
        np.pad((corners - 0.5) * [1, len(colour) / colour.shape[1]], ((0, 0), (0, 1))),
        [[0, 1, 2], [0, 2, 3]],
        visual=trimesh.visual.TextureVisuals(corners, material=surface),
        vertex_attributes={"TANGENT": np.tile(np.array([1, 0, 0, 1], np.float32), (4, 1))},
    )

    def finish(tree: dict) -> None:
        attributes = tree["meshes"][0]["primitives"][0]["attributes"]
        attributes["TANGENT"] = attributes.pop("_TANGENT")  # trimesh takes it for a custom one.
        wrapping = {"wrapS": _REPEAT, "wrapT": _REPEAT}
        tree["samplers"] = [wrapping | {"magFilter": _LINEAR, "minFilter": _MIPMAPPED}]
        for texture in tree["textures"]:
            texture["sampler"] = 0

    return trimesh.exchange.gltf.export_glb(mesh, include_normals=True, tree_postprocessor=finish)
