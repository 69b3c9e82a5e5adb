import json
import os
from pathlib import Path
from urllib.request import Request, urlopen

import pipeline

answers = json.loads(Path("answers.json").read_text())  # {prompt: its right answer}


def measure(prompt, units, rng):
    body = {"model": "my-model", "n": units, "messages": [{"role": "user", "content": prompt}]}
    headers = {"Authorization": f"Bearer {os.environ['KEY']}", "Content-Type": "application/json"}
    with urlopen(Request(os.environ["URL"], json.dumps(body).encode(), headers)) as reply:
        return [answers[prompt] in c["message"]["content"] for c in json.load(reply)["choices"]]


question = {"items": list(answers), "kind": "binary", "above": 0.5}
plan = pipeline.Plan(**question, budget=2000, stages=3, units_per_call=10)
verdicts = pipeline.conduct(plan, measure, "readings.csv", concurrency=16, timeout=120)
verdicts.sort_values("estimate").to_csv("sorted.csv", index=False)
