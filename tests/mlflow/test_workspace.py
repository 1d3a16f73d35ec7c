"""Against a stand-in for a Databricks workspace, whose experiments are named by absolute paths."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from hits_spark.mlflow import tracked_run

RUN = {"run_id": "1", "run_uuid": "1", "experiment_id": "7", "lifecycle_stage": "active"}


@pytest.fixture
def experiments(monkeypatch):
    """The names of those that were created."""
    created = []

    def answer(path, body):
        if path.endswith("/scim/v2/Me"):
            return 200, {"userName": "analyst"}
        if path.endswith("/experiments/create"):
            if not body["name"].startswith("/"):
                return 400, {"error_code": "INVALID_PARAMETER_VALUE", "message": "not a path"}
            created.append(body["name"])
            return 200, {"experiment_id": "7"}
        if "/runs/" in path:
            return 200, {"run": {"info": RUN}, "run_info": RUN}
        return 404, {"error_code": "RESOURCE_DOES_NOT_EXIST"}

    class Workspace(BaseHTTPRequestHandler):
        def reply(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, content = answer(self.path, json.loads(body or "{}"))
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(content).encode())

        do_GET = do_POST = reply

    with HTTPServer(("127.0.0.1", 0), Workspace) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("DATABRICKS_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("DATABRICKS_TOKEN", "made-up")
        monkeypatch.setenv("MLFLOW_ENABLE_DB_SDK", "false")  # it would look for other logins
        yield created
        server.shutdown()


def test_an_experiment_with_no_path_goes_in_the_users_folder(experiments):
    for name in (None, "ra", "/Shared/ra"):
        with tracked_run("job", "databricks", name):
            pass
    assert experiments == ["/Users/analyst/hits", "/Users/analyst/ra", "/Shared/ra"]
