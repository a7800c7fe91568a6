"""Speech to text with whisper-tiny, as OpenAI's /v1/audio/transcriptions."""

import io
import os
from email.parser import BytesParser
from email.policy import HTTP

import av
import numpy as np
from transformers import WhisperForConditionalGeneration, WhisperProcessor

import edged

MODEL, RATE = "openai/whisper-tiny", 16_000
CACHE = os.environ.get("EDGED_DATA")  # It outlasts a deploy.

processor = WhisperProcessor.from_pretrained(MODEL, cache_dir=CACHE)
model = WhisperForConditionalGeneration.from_pretrained(MODEL, cache_dir=CACHE)


def transcribe(request: edged.Request) -> dict[str, str] | str:
    form = read_form(request)
    if "file" not in form:
        raise edged.BadInput("send the audio as the field `file` of a multipart form")
    samples = decode(form["file"])
    is_long = len(samples) > 30 * RATE  # Whisper then needs timestamps, to go on from the last.
    inputs = processor(
        samples,
        sampling_rate=RATE,
        return_tensors="pt",
        return_attention_mask=True,
        truncation=False,
        padding="longest" if is_long else "max_length",
    )
    language = form.get("language", b"").decode() or None
    tokens = model.generate(**inputs, language=language, return_timestamps=is_long)
    text = processor.batch_decode(tokens, skip_special_tokens=True)[0].strip()
    return text if form.get("response_format") == b"text" else {"text": text}


def read_form(request: edged.Request) -> dict[str, bytes]:
    head = f"Content-Type: {request.headers.get('Content-Type', '')}\r\n\r\n".encode()
    parts = BytesParser(policy=HTTP).parsebytes(head + request.body).iter_parts()
    return {
        part.get_param("name", header="Content-Disposition"): part.get_payload(decode=True)
        for part in parts
    }


def decode(audio: bytes) -> np.ndarray:
    resampler = av.AudioResampler("flt", "mono", RATE)
    try:
        with av.open(io.BytesIO(audio)) as container:
            frames = [*container.decode(audio=0), None]  # None flushes the resampler.
            resampled = [each for frame in frames for each in resampler.resample(frame)]
        return np.concatenate([frame.to_ndarray()[0] for frame in resampled])
    except (av.FFmpegError, IndexError, ValueError):
        raise edged.BadInput("the file holds no audio that can be read") from None
