"""Run a program of `espnet2.bin` with torchdiva's separators among its choices.

usage: python -m torchdiva.adapters.espnet_run PROGRAM [ITS ARGUMENTS]
"""

import importlib
import importlib.util
import sys

from torchdiva.adapters.espnet import register

# On import, so that the processes that ESPnet spawns for several GPUs have the choices too.
register()


def main(arguments: list[str]) -> None:
    """The program is named as `enh_train`, or as `-m espnet2.bin.enh_train` in ESPnet's scripts."""
    program, *rest = (arguments[1:] if arguments[:1] == ["-m"] else arguments) or [""]
    name = program.removeprefix("espnet2.bin.")
    if not name.isidentifier() or importlib.util.find_spec(f"espnet2.bin.{name}") is None:
        raise SystemExit(
            f"{__doc__}\nerror: Expected a program such as enh_train or enh_inference, found "
            f"{program!r}."
        )
    importlib.import_module(f"espnet2.bin.{name}").main(rest)


if __name__ == "__main__":
    main(sys.argv[1:])
