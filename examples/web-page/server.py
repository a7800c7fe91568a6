"""Speaks OpenAI's chat API, as llama.cpp, vLLM and Ollama do. It has no model: it says back
the words of the last message, one at a time."""

import asyncio
import json
import time
from collections.abc import AsyncIterator

from fastapi import FastAPI, Response
from fastapi.responses import JSONResponse, StreamingResponse
from pydantic import BaseModel

SECONDS_A_WORD = 0.05

app = FastAPI()


class Chat(BaseModel):
    model: str
    messages: list[dict[str, str]]
    stream: bool = False


@app.post("/v1/chat/completions")
async def complete(chat: Chat) -> Response:
    text = chat.messages[-1]["content"]
    if chat.stream:
        return StreamingResponse(events(chat, text), media_type="text/event-stream")
    message = {"role": "assistant", "content": text}
    return JSONResponse(wrap(chat, "chat.completion", message=message, finish_reason="stop"))


async def events(chat: Chat, text: str) -> AsyncIterator[str]:
    for word in text.split():
        yield event(chat, {"content": f"{word} "})
        await asyncio.sleep(SECONDS_A_WORD)
    yield event(chat, {}, "stop")
    yield "data: [DONE]\n\n"


def event(chat: Chat, delta: dict[str, str], reason: str | None = None) -> str:
    chunk = wrap(chat, "chat.completion.chunk", delta=delta, finish_reason=reason)
    return f"data: {json.dumps(chunk)}\n\n"


def wrap(chat: Chat, kind: str, **choice: object) -> dict[str, object]:
    facts = {"id": "chat", "object": kind, "created": int(time.time()), "model": chat.model}
    return facts | {"choices": [{"index": 0, **choice}]}
