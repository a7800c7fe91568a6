"""python ask.py http://127.0.0.1:8080 "A question", with a key or token in EDGED_TOKEN."""

import os
import sys

from openai import OpenAI

dispatcher, question = sys.argv[1:]
client = OpenAI(base_url=f"{dispatcher}/v1", api_key=os.environ.get("EDGED_TOKEN", "none"))
stream = client.chat.completions.create(
    model="small",
    messages=[{"role": "user", "content": question}],
    temperature=0,
    stream=True,
    stream_options={"include_usage": True},  # So that edged can count the tokens.
)
for chunk in stream:
    for choice in chunk.choices:
        print(choice.delta.content or "", end="", flush=True)
print()
