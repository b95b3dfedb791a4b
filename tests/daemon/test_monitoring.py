"""The metrics, the alert rules and the dashboard, with Prometheus's own programs."""

import json
import re
import shutil
import socket
import subprocess
import urllib.parse
import urllib.request
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

from tests.support import ANY_PORT, ROOT, run_arguments, running, wait_for

RULES = yaml.safe_load((ROOT / "configs/alerts.yaml").read_text())["groups"][0]["rules"]
needs_prometheus = pytest.mark.skipif(not shutil.which("promtool"), reason="Prometheus is not installed")


@needs_prometheus
def test_every_alert_rule_passes_its_unit_test():
    cases = Path(__file__).with_name("alert_cases.yaml")
    assert [rule["alert"] for rule in RULES if rule["alert"] not in cases.read_text()] == []
    result = subprocess.run(["promtool", "test", "rules", cases], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.fixture(scope="module")
def daemon(site, tmp_path_factory):
    folder = tmp_path_factory.mktemp("watched")
    with running(folder / "feed", "feed", "--data", site.present, "--bind", ANY_PORT, "--speed", 20) as feed:
        source = feed.says(r"subscriber on (\S+)\n")
        with running(folder / "log", *run_arguments(site, folder, source)) as process:
            process.reaches("wavehash_windows_total", 1)
            yield process


def test_every_metric_is_documented_and_none_has_a_label_a_template(daemon):
    page, text = (ROOT / "docs/metrics.md").read_text(), daemon.get("/metrics")[1]
    names = {name.partition("{")[0] for name in daemon.metrics() if name.startswith("wavehash_")}
    assert [name for name in names if f"`{name}" not in page] == []
    assert 'wavehash_encoder_info{provider="CPUExecutionProvider"} 1' in text
    assert "ev0" not in text


@needs_prometheus
def test_promtool_accepts_the_metrics(daemon):
    text = daemon.get("/metrics")[1]
    result = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.long
@needs_prometheus
def test_a_real_prometheus_answers_every_dashboard_query(daemon, tmp_path):
    target = daemon.says(r"metrics on http://(\S+)/metrics")
    job = {"job_name": "wavehash", "scrape_interval": "500ms", "static_configs": [{"targets": [target]}]}
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump({"scrape_configs": [job]}))
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"

    def answer(query):
        for variable, value in {"$instance": target, "$__rate_interval": "1m", "$__range": "1h"}.items():
            query = query.replace(variable, value)
        url = f"http://{address}/api/v1/query?{urllib.parse.urlencode({'query': query})}"
        with suppress(OSError), urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
            return json.load(response)["data"]["result"]

    flags = [f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/data"]
    with subprocess.Popen(
        ["prometheus", *flags, f"--web.listen-address={address}"], stderr=subprocess.DEVNULL
    ) as server:
        try:
            wait_for(lambda: answer("rate(wavehash_packets_total[1m])"))
            panels = json.loads((ROOT / "configs/grafana-dashboard.json").read_text())["panels"]
            queries = [one["expr"] for panel in panels for one in panel["targets"]]
            assert len(queries) > 20
            assert [query for query in queries if not answer(query)] == []
            in_rules = {word for rule in RULES for word in re.findall(r"wavehash_\w+", rule["expr"])}
            assert [name for name in in_rules if not answer(name)] == []
        finally:
            server.kill()
