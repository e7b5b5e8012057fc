"""The demo's sentences, and recognisers that are made here and need no download."""

import json
from importlib import resources

import soundfile
import torch

from torchdiva.demo.scene import SENTENCES

RATE = 16_000
WHISPER, WAV2VEC2 = "openai/whisper-tiny", "facebook/wav2vec2-base-960h"
TEXTS = list(SENTENCES)


def sentence(number):
    path = resources.files("torchdiva.demo") / "clips" / f"{number + 1}.flac"
    return torch.from_numpy(soundfile.read(path, dtype="float32")[0])


def at_array(voice, delay=1, channels=3, seed=0):
    """(channel, time): a plane wave in faint noise."""
    waves = torch.stack([voice.roll(delay * n) for n in range(channels)])
    return waves + 1e-3 * torch.randn(waves.shape, generator=torch.Generator().manual_seed(seed))


def save_ctc_model(folder, *, has_head=True, **settings):
    """A wav2vec 2.0 of a few thousand random weights, with its processor."""
    import transformers

    letters = ["<pad>", "<s>", "</s>", "<unk>", "|", *"ABCDEFGHIJKLMNOPQRSTUVWXYZ'"]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "vocab.json").write_text(json.dumps({x: n for n, x in enumerate(letters)}))
    transformers.Wav2Vec2CTCTokenizer(str(folder / "vocab.json")).save_pretrained(folder)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(folder)
    config = transformers.Wav2Vec2Config(
        vocab_size=len(letters),
        hidden_size=16,
        intermediate_size=16,
        num_hidden_layers=1,
        num_attention_heads=2,
        conv_dim=[8] * 7,
        num_conv_pos_embeddings=8,
        num_conv_pos_embedding_groups=2,
        **settings,
    )
    torch.manual_seed(0)
    kind = transformers.Wav2Vec2ForCTC if has_head else transformers.Wav2Vec2Model
    kind(config).save_pretrained(folder)
    return folder
