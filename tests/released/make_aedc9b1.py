"""How `stored/aedc9b1/` was made. Run it in that folder, with that commit first on the path.

What is there must keep opening, so never make it again with a later commit.
"""

import json
import shutil
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import calls_aedc9b1 as calls
import soundfile
import surface
import torch
from calls_aedc9b1 import RATE
from scipy.signal import resample_poly

from torchdiva import FastDIVA, FrontEnd, StreamingFrontEnd
from torchdiva.cli import main
from torchdiva.source_models import Neural
from torchdiva.transcription import transcribe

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

main(["demo", "-o", "demo"])
room = soundfile.read("demo/conversation.wav")[0][:, [0, 1, 3, 4]]
soundfile.write("talk.flac", resample_poly(room / abs(room).max() / 8, RATE, 16000), RATE)
shutil.rmtree("demo")

torch.manual_seed(0)
torch.set_grad_enabled(False)
network = Neural(bands=6, width=3, depth=1, stride=3, compares_candidates=True)
for last in (network.weigher.exit, network.judge.exit):
    last.weight.normal_(0, 0.1)
layer = FastDIVA(num_iterations=8, source_model=network, ref_channel="auto")
front_end = FrontEnd(RATE, layer, dereverberate=True, keep="all")
front_end.save("model_4.pt")
torch.save(front_end, "model_4.pickle")
results = {name: calls.thinned(call()) for name, call in calls.CALLS.items()}
results["turns"] = calls.turns()[:, :: RATE // 100].clone()

# At an eighth of the rate there are few bins, which keeps the pickles small.
short = calls.damaged()[:3, 2 * RATE : 5 * RATE : 8]
everyone = FrontEnd(RATE // 8, dereverberate=True, keep="all")
torch.save(everyone.extract(short), "extraction.pickle")
stream = StreamingFrontEnd(RATE // 8, window=0.6, dereverberate=True)
stream(short[:2, :1500])
torch.save(stream, "stream.pickle")
results["resumed stream"] = calls.streamed(stream, short[:2, 1500:])

program = torch.export.export(everyone, (short,))
for module in program.graph_module.modules():
    for node in module.graph.nodes:
        node.meta.pop("stack_trace", None)  # It names the files of the machine that made it.
program.example_inputs = None
torch.export.save(program, "everyone.pt2")
with zipfile.ZipFile("everyone.zip", "w", zipfile.ZIP_DEFLATED) as packed:
    packed.write("everyone.pt2")
Path("everyone.pt2").unlink()
results["exported"] = program.module()(short)
torch.save(results, "results.pt")

transcripts = transcribe("talk.flac", "words", recognizer="openai/whisper-tiny", language="en")
torch.save(transcripts, "transcripts.pickle")
for path in map(Path, ["words/turns/report.jsonl", "words/turns/wav.scp"]):
    path.write_text(path.read_text().replace(f"{Path.cwd()}/", "/corpus/"))
for path in Path("words").rglob("*.lock"):
    path.unlink()
