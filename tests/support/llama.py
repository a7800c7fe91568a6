"""llama.cpp's server and SmolLM2, for tests and benchmarks. `python -m` prepares them.

The model is converted from its publisher's safetensors, since no GGUF file may be at hand.
"""

import json
import os
import shutil
import subprocess
from pathlib import Path

import gguf
import numpy as np
from huggingface_hub import hf_hub_download

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "edged-tests"
_LAYER = {
    "input_layernorm": "attn_norm",
    "post_attention_layernorm": "ffn_norm",
    **{f"self_attn.{x}_proj": f"attn_{x}" for x in "qkv"},
    "self_attn.o_proj": "attn_output",
    **{f"mlp.{x}_proj": f"ffn_{x}" for x in ("gate", "up", "down")},
}


def find_server():
    return shutil.which("llama-server", path=f"{CACHE}/llama/bin:{os.environ['PATH']}")


def install_server():
    if not find_server() and shutil.which("micromamba"):
        words = "create", "-qy", "-p", CACHE / "llama", "-c", "conda-forge", "llama.cpp=*=cpu*"
        subprocess.run(["micromamba", *words], check=True)
    return find_server()


def weights():
    """Of 145 MB, in Q8_0. Raises OSError if the model cannot be downloaded."""
    path = CACHE / "SmolLM2-135M-Instruct-Q8_0.gguf"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        _convert(draft := path.with_suffix(f".{os.getpid()}"))
        draft.replace(path)
    return path


def _convert(path):
    config, writer = _json("config.json"), gguf.GGUFWriter(path, "llama")
    heads = {"attn_q": config["num_attention_heads"], "attn_k": config["num_key_value_heads"]}
    writer.add_block_count(config["num_hidden_layers"])
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_head_count(heads["attn_q"])
    writer.add_head_count_kv(heads["attn_k"])
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    writer.add_rope_freq_base(config["rope_theta"])
    _add_tokenizer(writer, config)
    for name, tensor in _tensors():
        if count := heads.get(name.rpartition(".")[2]):  # llama.cpp rotates adjacent pairs.
            tensor = (
                tensor.reshape(count, 2, -1, tensor.shape[1]).swapaxes(1, 2).reshape(tensor.shape)
            )
        kind = gguf.GGMLQuantizationType["Q8_0" if tensor.ndim == 2 else "F32"]
        writer.add_tensor(f"{name}.weight", gguf.quantize(tensor, kind), raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def _add_tokenizer(writer, config):
    tokenizer = _json("tokenizer.json")
    numbers, merges = tokenizer["model"]["vocab"], tokenizer["model"]["merges"]
    tokens = sorted(numbers, key=numbers.get)
    special = {added["content"] for added in tokenizer["added_tokens"]}
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list(tokens)
    writer.add_token_types(
        [gguf.TokenType["CONTROL" if t in special else "NORMAL"] for t in tokens]
    )
    writer.add_token_merges([each if isinstance(each, str) else " ".join(each) for each in merges])
    writer.add_bos_token_id(config["bos_token_id"])
    writer.add_eos_token_id(config["eos_token_id"])
    writer.add_add_bos_token(False)
    writer.add_chat_template(_json("tokenizer_config.json")["chat_template"])


def _tensors():
    data = np.memmap(hf_hub_download(MODEL, "model.safetensors"), mode="r")
    start = 8 + int.from_bytes(data[:8].tobytes(), "little")
    for name, entry in json.loads(data[8:start].tobytes()).items():
        if name == "__metadata__":
            continue
        assert entry["dtype"] == "BF16"  # The upper half of a float32.
        first, last = (start + offset for offset in entry["data_offsets"])
        tensor = (np.array(data[first:last]).view("<u2").astype("<u4") << 16).view("<f4")
        match name.split(".")[1:-1]:
            case ["layers", number, *part]:
                name = f"blk.{number}.{_LAYER['.'.join(part)]}"
            case [part]:
                name = {"embed_tokens": "token_embd", "norm": "output_norm"}[part]
        yield name, tensor.reshape(entry["shape"])


def _json(name):
    return json.loads(Path(hf_hub_download(MODEL, name)).read_text())


if __name__ == "__main__":
    if server := install_server():
        print(server, weights(), sep="\n")
