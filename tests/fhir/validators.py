"""Two independent checks of a bundle. Each returns a list of errors."""

import json
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from fhir.resources.R4B.bundle import Bundle
from pydantic import ValidationError

from tests.brokers import ROOT, installed


def model_errors(bundle):
    """Check with fhir.resources. It has no R4 models, so this uses those of R4B."""
    try:
        Bundle.model_validate_json(json.dumps(bundle))
    except ValidationError as error:
        return [f"{each['loc']}: {each['msg']}" for each in error.errors()]
    return []


@contextmanager
def definition_validator():
    """Yield a function that checks against the StructureDefinitions and invariants of R4."""
    if not all((ROOT / "node_modules" / name).exists() for name in ("@medplum", "fhirpath")):
        pytest.skip("needs node, and the FHIR validator that `make lint-js` installs")
    command = [installed("node"), Path(__file__).with_name("validate.mjs")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:

        def errors(bundle):
            print(json.dumps(bundle), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield errors
