"""Names in any script, for pictures. Matplotlib's own font would draw many as boxes. Not public."""

from functools import cache


def legible(text: str) -> tuple[str, list[str]]:
    """The text, and the font families that draw it. What no font has is put into Latin letters."""
    from anyascii import anyascii

    families = [_family_with(character) for character in text]
    spelled = (
        character if family else anyascii(character) or "?"
        for character, family in zip(text, families, strict=True)
    )
    return "".join(spelled), list(dict.fromkeys(filter(None, [_family_with("a"), *families])))


@cache
def _family_with(character: str) -> str | None:
    """The default font if it has this character, or else an installed one that has."""
    from matplotlib import font_manager

    if not character.isprintable():
        return None
    default = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    if default.get_char_index(ord(character)):
        return default.family_name
    for entry in font_manager.fontManager.ttflist:
        # The Last Resort font has a box for everything.
        if entry.style != "normal" or entry.weight != 400 or "Last Resort" in entry.name:
            continue
        try:
            if font_manager.get_font(entry.fname).get_char_index(ord(character)):
                return entry.name
        except (OSError, RuntimeError):  # Matplotlib's list of fonts outlives their files.
            continue
    return None
