"""How a recogniser deals with languages, unless it says otherwise."""

from contextlib import AbstractContextManager, nullcontext

from torch import Tensor, nn


class BackEnd(nn.Module):
    """Each `language` is one of the model's own codes, or None if the user gave none."""

    @property
    def detects_language(self) -> bool:
        return False

    def language_probabilities(self, voice: Tensor) -> dict[str, float]:
        """Of each code for a (time,) signal, if it `detects_language`."""
        return {}

    def adopt(self, language: str | None) -> str | None:
        """Get ready to write it from now on. Returns it, or what takes the place of None."""
        return language

    def writing(self, language: str | None) -> AbstractContextManager[None]:
        """As `adopt`, for a while."""
        return nullcontext()
