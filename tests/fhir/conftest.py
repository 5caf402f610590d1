import threading

import pytest

from tests.fhir.receiver import Receiver
from tests.fhir.validators import definition_validator, model_errors


@pytest.fixture
def receiver():
    with Receiver() as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="session", params=["models", "definitions"])
def errors_of(request):
    if request.param == "models":
        yield model_errors
    else:
        with definition_validator() as errors:
            yield errors
