"""Sentence embeddings with all-MiniLM-L6-v2, as OpenAI's /v1/embeddings."""

import json
import os

import torch
from transformers import AutoModel, AutoTokenizer

import edged

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
CACHE = os.environ.get("EDGED_DATA")  # It outlasts a deploy.

tokenizer = AutoTokenizer.from_pretrained(MODEL, cache_dir=CACHE)
model = AutoModel.from_pretrained(MODEL, cache_dir=CACHE)


@torch.inference_mode()
def embed(request: edged.Request) -> dict[str, object]:
    asked = json.loads(request.body)
    texts = asked.get("input")
    texts = texts if isinstance(texts, list) else [texts]
    if not (texts and all(isinstance(text, str) for text in texts)):
        raise edged.BadInput("`input` must be a text or a list of texts")
    inputs = tokenizer(texts, padding=True, truncation=True, return_tensors="pt")
    mask = inputs["attention_mask"]
    sums = (model(**inputs).last_hidden_state * mask[:, :, None]).sum(dim=1)
    vectors, tokens = torch.nn.functional.normalize(sums), int(mask.sum())
    return {
        "object": "list",
        "model": asked["model"],
        "data": [
            {"object": "embedding", "index": index, "embedding": vector}
            for index, vector in enumerate(vectors)
        ],
        "usage": {"prompt_tokens": tokens, "total_tokens": tokens},
    }
