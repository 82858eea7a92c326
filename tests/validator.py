"""The BIDS validator's findings."""

import json
import subprocess

from tests.runs import TOOLS


def validator_issues(root, severity):
    done = subprocess.run([TOOLS / "bids-validator-deno", "--json", root], capture_output=True, text=True)
    return [issue for issue in json.loads(done.stdout)["issues"]["issues"] if issue["severity"] == severity]
