"""Choosing the language of Whisper and of MMS."""

import json

import pytest
import soundfile
import torch

from tests.support.spoken import RATE, WHISPER, save_ctc_model, sentence
from torchdiva.adapters.transformers import Recognizer
from torchdiva.adapters.transformers.languages import choose_code
from torchdiva.cli import main

transformers = pytest.importorskip("transformers")
pytestmark = pytest.mark.wide
# French has as many letters as English, so its adapter fits into the same output layer.
ALPHABETS = {"eng": "abc", "deu": ["ä", "ö", "ü", "ß", "ch"], "fra": "éèç"}
VOICE = sentence(0)[None, None]


@pytest.fixture(scope="module")
def mms(tmp_path_factory):
    """A model of MMS's shape, whose own weights are the English ones."""
    from safetensors.torch import save_file

    folder = tmp_path_factory.mktemp("mms")
    save_ctc_model(folder, adapter_attn_dim=4, do_stable_layer_norm=True, initializer_range=1.0)
    config = transformers.AutoConfig.from_pretrained(folder)
    vocabularies = {
        code: {token: n for n, token in enumerate(["<pad>", "<s>", "</s>", "<unk>", "|", *letters])}
        for code, letters in ALPHABETS.items()
    }
    for path in folder.glob("*token*"):
        path.unlink()
    (vocab := folder / "vocab.json").write_text(json.dumps(vocabularies))
    transformers.Wav2Vec2CTCTokenizer(str(vocab), target_lang="eng").save_pretrained(folder)
    for code in reversed(ALPHABETS):
        config.vocab_size = len(vocabularies[code])
        model = transformers.Wav2Vec2ForCTC(config)
        model.lm_head.bias.data[1:4] = -1e3
        save_file(model._get_adapters(), folder / f"adapter.{code}.safetensors")
    model.save_pretrained(folder)
    return folder


@torch.no_grad()
def librarys_words(folder, code):
    model = transformers.Wav2Vec2ForCTC.from_pretrained(folder)
    model.load_adapter(code)
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder, target_lang=code)
    (values,) = Recognizer(None, folder).features(VOICE)
    return [" ".join(tokenizer.decode(model(values[None]).logits[0].argmax(-1)).split())]


@pytest.mark.parametrize(("language", "code"), [("German", "deu"), ("fr", "fra"), (None, "eng")])
def test_the_language_chooses_mmss_adapter_and_vocabulary(language, code, mms):
    recognizer = Recognizer(None, mms, language=language)
    (words,) = recognizer.transcribe(VOICE)
    assert [words] == librarys_words(mms, code)
    assert set(words) & set(ALPHABETS[code])
    assert recognizer(VOICE, None, [ALPHABETS[code][0]]) > 0
    assert not any(weight.requires_grad for weight in recognizer.parameters())


@pytest.mark.parametrize("code", ["deu", "fra"])
def test_the_language_of_one_call_leaves_a_tuned_adapter_as_it_was(code, mms):
    recognizer = Recognizer(None, mms, frozen=False)
    recognizer.model.lm_head.weight.data.neg_()
    tuned, weights = recognizer.transcribe(VOICE), list(map(id, recognizer.parameters()))
    assert recognizer.transcribe(VOICE, language=code) == librarys_words(mms, code)
    assert recognizer.transcribe(VOICE, language="en") == tuned != librarys_words(mms, "eng")
    assert list(map(id, recognizer.parameters())) == weights


def test_the_command_writes_mmss_language_or_says_what_it_lacks(mms, tmp_path, capsys):
    soundfile.write(source := tmp_path / "talk.wav", sentence(0), RATE)
    command = ["transcribe", str(source), f"-o={tmp_path / 'out'}", f"--recognizer={mms}"]
    assert main([*command, "--language=Dutch"]) == 2
    assert "found 'Dutch'. It knows deu, eng, fra." in capsys.readouterr().err
    for language, code in [("de", "deu"), ("French", "fra")]:
        assert main([*command, f"--language={language}"]) == 0
        (segment,) = json.loads((tmp_path / "out/talk.json").read_text())
        assert set(segment["words"]) <= set(" ".join(ALPHABETS[code]))


@pytest.mark.parametrize(
    ("known", "spellings"),
    [
        ("deu", ["de", "deu", "ger", " german", "German", "de-AT", "de_DE"]),
        ("de", ["DE", "deu", "ger", "German", "de-CH"]),
        ("jw", ["jv", "jw", "jav", "Javanese"]),
        ("zh", ["cmn", "Mandarin", "zh-CN"]),
        ("cmn-script_simplified", ["zh", "Chinese", "cmn", "cmn-script_simplified"]),
        ("swh", ["sw", "Swahili"]),
        ("zul", ["zu", "zulu"]),
    ],
)
def test_the_usual_spellings_are_understood(known, spellings):
    assert {choose_code(name, ["nld", known, "en"], "it") for name in spellings} == {known}


def test_a_language_with_two_scripts_names_both():
    with pytest.raises(ValueError, match="may be srp-script_cyrillic or srp-script_latin"):
        choose_code("Serbian", ["srp-script_latin", "srp-script_cyrillic"], "it")


def test_whisper_writes_its_checkpoints_language_unless_told_another():
    model = transformers.WhisperForConditionalGeneration.from_pretrained(WHISPER)
    for own in ("german", "<|de|>", ["de"], "de"):
        model.generation_config.language = own
        assert Recognizer(None, model).language == "de"
    for given, expected in [(None, "de"), ("English", "en")]:
        (phrases,) = Recognizer(None, model, language=given).phrases(VOICE)
        assert {phrase.language for phrase in phrases} == {expected}
