"""Which layers of a drawing are read, and as what."""

import functools
import unicodedata
from collections.abc import Collection, Mapping

import pydantic
from ezdxf.document import Drawing
from ezdxf.lldxf.encoding import decode_dxf_unicode, decode_mif_to_unicode

from jaxpinch.errors import InputError, unknown_name
from jaxpinch.files.validation import Strict, as_plain, explain
from jaxpinch.plans.rows import MaterialSetting, Size
from .shapes import HATCHES


class LayerSettings(Strict):
    height: Size | None = None
    loss: Size | None = None
    material: MaterialSetting | None = None
    solid: bool | None = None


def name_of(layer: str) -> str:
    """Old files spell letters outside their code page as escapes."""
    return unicodedata.normalize("NFC", decode_mif_to_unicode(decode_dxf_unicode(layer))).strip()


class Layers:
    """Names ignore letter case, as in CAD programs. Layers that are chosen are read even if they are not shown."""

    def __init__(self, drawing: Drawing, chosen: object, hatches_only: Collection[str] = ()) -> None:
        self._hatches_only = set(map(_key, hatches_only))
        used = {entity.dxf.layer for block in drawing.blocks for entity in block if entity.dxf.is_supported("layer")}
        known = {name_of(name) for name in used | {layer.dxf.name for layer in drawing.layers}}
        self._frozen = {_key(layer.dxf.name) for layer in drawing.layers if layer.is_frozen()}
        self._hidden = self._frozen | {_key(layer.dxf.name) for layer in drawing.layers if layer.is_off()}
        self.names = sorted(known)
        self._spellings = {_key(name): name for name in self.names}
        self._chosen = None if chosen is None else _settings_by_layer(as_plain(chosen), self.names)

    @property
    def are_chosen(self) -> bool:
        return self._chosen is not None

    def spelling(self, layer: str) -> str:
        """One for all the ways in which entities write it."""
        return self._spellings.get(_key(layer), name_of(layer))

    def is_left_out(self, layer: str, kind: str) -> bool:
        """By the caller's choice."""
        is_chosen = self._chosen is None or _key(layer) in self._chosen
        return not is_chosen or (_key(layer) in self._hatches_only and kind not in HATCHES)

    def is_hidden(self, layer: str, *, of_block: bool) -> bool:
        """Freezing a block's layer hides the whole block. Turning it off hides only what is on that layer."""
        return _key(layer) not in (self._chosen or ()) and _key(layer) in (self._frozen if of_block else self._hidden)

    def settings(self, layer: str) -> LayerSettings:
        return LayerSettings() if self._chosen is None else self._chosen[_key(layer)]


@functools.lru_cache(maxsize=4096)
def _key(layer: str) -> str:
    return name_of(layer).casefold()


def _settings_by_layer(chosen: object, known: list[str]) -> dict[str, LayerSettings]:
    chosen = [chosen] if isinstance(chosen, str) else list(chosen) if isinstance(chosen, set | frozenset) else chosen
    if not isinstance(chosen, list | Mapping) or not chosen or not all(isinstance(name, str) for name in chosen):
        raise InputError(f"layers must be a list of names, or a dict of their settings, got {chosen!r:.60}")
    found = {}
    for name in chosen:
        if _key(name) not in map(_key, known):
            raise unknown_name("layer", name, known)
        try:
            found[_key(name)] = LayerSettings.model_validate(chosen[name] if isinstance(chosen, Mapping) else {})
        except pydantic.ValidationError as error:
            raise InputError(f"in layer {name!r}: {explain(error, LayerSettings)}") from None
    return found
