"""How `stored/` was made. Run it in that folder, with commit 67744b7 first on the path.

What is there must keep opening, so never make it again with a later commit.
"""

import json
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import lhotse
import soundfile
import surface
import torch

from recipes.command_line import run
from torchdiva import FastDIVA, FrontEnd
from torchdiva.adapters.lhotse import ExtractTalker
from torchdiva.corpus import Settings, extract, read_reports
from torchdiva.source_models import Neural
from torchdiva.training import Enhancement

# A signature needs no ESPnet.
sys.modules["espnet2.enh.separator.abs_separator"] = SimpleNamespace(AbsSeparator=torch.nn.Module)
names = {
    path: surface.parameters(value)
    for module in surface.PACKAGES + surface.ADAPTERS
    for path, value in surface.public_names(module)
}
for name, entries in {"signatures": names, "flags": surface.flags()}.items():
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    Path(f"{name}.json").write_text(f"{{\n{lines}\n}}\n")

torch.manual_seed(0)
soundfile.write("in.flac", torch.randn(800, 3) / 9, 16000)
blind = FrontEnd(8000, FastDIVA(2, num_blocks=2, scheme="deflation", ref_channel=1))
neural = FrontEnd(16000, FastDIVA(source_model=Neural(bands=4, width=2, depth=1)))
torch.save(blind, "blind.pickle")
torch.save(neural, "neural.pickle")
torch.save(neural.state_dict(), "state_dict.pt")
spec = torch.randn(3, 5, 60, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
beamformer = FastDIVA(backend="plain").estimate(spec)
torch.save((spec, beamformer, beamformer.apply(spec)), "beamformer.pickle")

model = "--model.front_end.layer.source_model"
sizes = f"{model}.bands=4", f"{model}.width=2", "--data.scenes=[2, 2, 2]", "--trainer.max_epochs=1"
tiny = Path(sys.modules["recipes"].__file__).parents[1] / "configs/enhancement/tiny.yaml"
run(Enhancement, ["fit", f"--config={tiny}", *sizes])
next(Path("runs").rglob("*.ckpt")).rename("lightning.ckpt")
next(Path("runs").rglob("config.yaml")).rename("config.yaml")
shutil.rmtree("runs")

recording = lhotse.Recording.from_file("in.flac")
recording.transforms = [ExtractTalker()]
lhotse.CutSet.from_cuts([recording.to_cut()]).to_file("cuts.jsonl")

neural.save("model.pt")
for output, options in {"blind": {}, "model": {"model": "model.pt"}}.items():
    settings = Settings(encoding="pcm16", **options)
    extract("in.flac", output, settings=settings)
    report = Path(output, "report.jsonl")
    report.write_text(report.read_text().replace(f"{Path.cwd()}/", "/corpus/"))
    Path(output, ".torchdiva.lock").unlink(missing_ok=True)
torch.save((settings, read_reports("model")), "run.pickle")
