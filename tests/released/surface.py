"""The public names and flags of the torchdiva that is imported, as plain data."""

import argparse
import importlib
import inspect
from unittest.mock import patch

from torchdiva.cli import main

PACKAGES = ["torchdiva", "torchdiva.corpus", "torchdiva.training", "torchdiva.transcription"]
ADAPTERS = [f"torchdiva.adapters.{name}" for name in ("lhotse", "espnet", "transformers")]


def public_names(module_name):
    """Each name of `__all__`, with those of the modules and classes among them."""
    module = importlib.import_module(module_name)
    for name in module.__all__:
        value, path = getattr(module, name), f"{module_name}.{name}"
        if inspect.ismodule(value):
            yield from public_names(path)
            continue
        yield path, value
        if inspect.isclass(value):
            own = [vars(kind) for kind in value.__mro__ if kind.__module__.startswith("torchdiva")]
            members = {key for names in own for key in names if not key.startswith("_")}
            for member in sorted(members - set(getattr(value, "__dataclass_fields__", ()))):
                yield f"{path}.{member}", getattr(value, member)


def parameters(value):
    """As in source code, with `*` before the keyword-only ones. Empty for an attribute."""
    try:
        found = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    spelled = [str(p.replace(annotation=p.empty)) for p in found if not p.name.startswith("_")]
    by_name = sum(p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) for p in found if p.name[0] != "_")
    return [*spelled[: len(spelled) - by_name], "*", *spelled[len(spelled) - by_name :]]


def flags():
    """For each command's flags, how many values they take and which."""
    with patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.return_value = argparse.Namespace(run=lambda _: True)
        main([])
    (commands,) = parse.call_args.args[0]._subparsers._group_actions
    return {
        f"{command} {flag}": [action.nargs, action.required, *(action.choices or ())]
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }
