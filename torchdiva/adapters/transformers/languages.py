"""A language as people spell it, among the codes that a model has."""

from collections.abc import Collection
from contextlib import suppress

# An error lists a model's languages if it has no more than Whisper. MMS has over a thousand.
_MAX_LISTED = 100
# Whisper's code for Javanese is no longer the standard's.
_STANDARD = {"jw": "jv"}


def choose_code(language: str, known: Collection[str], model_name: str) -> str:
    """From a code or an English name, such as "de", "deu", "de-AT" or "German"."""
    spelled = language.strip().lower()
    codes = [code for code in known if code.lower() == spelled] or _matches(spelled, known)
    if len(codes) == 1:
        return codes[0]
    if codes:
        raise ValueError(
            f"Expected one language of {model_name}, found {language!r}, which may be "
            f"{' or '.join(sorted(codes))}."
        )
    choices = ", ".join(sorted(known))
    if len(known) > _MAX_LISTED:
        choices = f"{len(known)}, whose codes are the keys of its vocab.json"
    raise ValueError(
        f"Expected a language that {model_name} knows, found {language!r}. It knows {choices}."
    )


def _matches(spelled: str, known: Collection[str]) -> list[str]:
    """MMS adds a script or a dialect to some codes, as in "srp-script_latin"."""
    from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

    for name in (spelled, spelled.replace("_", "-").partition("-")[0]):
        for codes in _equivalents(TO_LANGUAGE_CODE.get(name, name)):
            if found := [code for code in known if code.partition("-")[0] in codes]:
                return found
    return []


def _equivalents(name: str) -> list[set[str]]:
    """The language's own codes, and then those of its family or members, as "zh" is to "cmn"."""
    from iso639 import Lang
    from iso639.exceptions import DeprecatedLanguageValue, InvalidLanguageValue

    def codes(*languages: Lang | None) -> set[str]:
        found = {code for one in languages if one for code in (one.pt1, one.pt3) if code}
        return found | {old for old, new in _STANDARD.items() if new in found}

    for form in (_STANDARD.get(name, name), name.title()):
        with suppress(DeprecatedLanguageValue, InvalidLanguageValue):
            language = Lang(form)
            return [codes(language), codes(language.macro(), *language.individuals())]
    return [{name}]
