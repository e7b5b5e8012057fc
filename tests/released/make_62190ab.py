"""How `stored/62190ab/` was made. Run it in that folder, with that commit first on the path.

What is there must keep opening, so never make it again with a later commit.
"""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import calls_62190ab as calls
import soundfile
import surface
import torch
from calls_62190ab import RATE
from scipy.signal import resample_poly

from torchdiva import FastDIVA, FrontEnd, StreamingFrontEnd, theory
from torchdiva.corpus import Settings, extract, read_reports
from torchdiva.demo.scene import make_scene
from torchdiva.source_models import Neural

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
operators = (op for op in torch._C._jit_get_all_schemas() if op.name.startswith("torchdiva::"))
Path("operators.txt").write_text("".join(sorted(f"{schema}\n" for schema in operators)))

room = resample_poly(make_scene().mixture, RATE, 16000, axis=-1)
first, second = room[[0, 1, 2, 4], : 6 * RATE], room[[3, 4, 5, 1], -6 * RATE :]
first[:, 5 * RATE :] *= 0.1
second[:, : 3 * RATE] *= 0.1
soundfile.write("speech.flac", (first + second / 2).T / 2, RATE)

torch.manual_seed(0)
torch.set_grad_enabled(False)
for version, options in {2: {"stride": 3}, 3: {"scouts": True}}.items():
    network = Neural(bands=6, width=3, depth=1, **options)
    for last in (network.weigher.exit, network.judge.exit):
        last.weight.normal_(0, 0.1)
    front_end = FrontEnd(RATE, FastDIVA(source_model=network), dereverberate=version == 2)
    front_end.save(f"model_{version}.pt")
    torch.save(front_end, f"model_{version}.pickle")
results = {name: calls.thinned(call()) for name, call in calls.CALLS.items()}

# At a quarter of the rate there are few bins, which keeps the pickles small.
short = calls.damaged()[:3, 2 * RATE : 5 * RATE : 4]
extraction = FrontEnd(RATE // 4).extract(short)
torch.save(extraction, "extraction.pickle")
results["estimate_isr"] = theory.estimate_isr(extraction.spec, extraction.beamformer)
stream = StreamingFrontEnd(RATE // 4, window=0.6, dereverberate=True)
stream(short[:2, :1500])
torch.save(stream, "stream.pickle")
results["resumed stream"] = calls.streamed(stream, short[:2, 1500:])
torch.save(results, "results.pt")

Path("short.rttm").write_text(
    "SPEAKER short 1 0.0 0.2 <NA> <NA> a <NA> <NA>\nSPEAKER short 1 0.1 0.2 <NA> <NA> b <NA> <NA>\n"
)
soundfile.write("short.flac", short.T / 40, 8000)
settings = Settings(encoding="pcm16", dereverberate=True)
extract("short.flac", "turns", settings=settings, turns="short.rttm")
for path in map(Path, ["turns/report.jsonl", "turns/wav.scp"]):
    path.write_text(path.read_text().replace(f"{Path.cwd()}/", "/corpus/"))
Path("turns/.torchdiva.lock").unlink(missing_ok=True)
torch.save((settings, read_reports("turns")), "run.pickle")
