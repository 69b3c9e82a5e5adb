import json
import os
from pathlib import Path
from urllib.request import Request, urlopen

import pipeline

answers = json.loads(Path("answers.json").read_text(encoding="utf-8"))  # {prompt: right answer}


def measure(prompt, units, rng):
    body = {"model": "my-model", "n": units, "messages": [{"role": "user", "content": prompt}]}
    key = os.environ["KEY"].strip()
    headers = {"Authorization": f"Bearer {key}", "Content-Type": "application/json"}
    request = Request(os.environ["URL"], json.dumps(body).encode(), headers)
    # Let HTTP errors through: a 429 or a 503 pauses the run, for as long as the service asks.
    with urlopen(request, timeout=120) as reply:
        choices = json.load(reply)["choices"]  # If there are too few, the rest is asked for.
    texts = [choice["message"].get("content") for choice in choices]
    return [answers[prompt] in text if text else None for text in texts]  # None: a lost reading.


question = {"items": list(answers), "kind": "binary", "above": 0.5}
plan = pipeline.Plan(**question, budget=2000, stages=3, units_per_call=10)
verdicts = pipeline.conduct(plan, measure, "readings.csv", concurrency=16, timeout=180)
verdicts.sort_values("estimate").to_csv("sorted.csv", index=False)
