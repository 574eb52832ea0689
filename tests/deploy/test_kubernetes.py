"""The manifest before a real API server, with no node: conda-forge's kubernetes-server has one."""

import secrets
import shutil
import subprocess

import pytest
import yaml

from tests.kafka.harness import ROOT, Process, free_port, until

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("kubernetes")]
MANIFEST = (ROOT / "deploy/kubernetes.yaml").read_text()


@pytest.fixture(scope="module")
def kubectl(tmp_path_factory):
    if missing := [x for x in ("etcd", "kube-apiserver", "kubectl") if not shutil.which(x)]:
        pytest.skip(f"this needs {', '.join(missing)} on PATH; see docs/operations.md")
    folder, token, port = tmp_path_factory.mktemp("kubernetes"), secrets.token_hex(), free_port()
    store, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    key, tokens = folder / "accounts.key", folder / "tokens.csv"
    subprocess.run(["openssl", "genrsa", "-out", key, "2048"], check=True, capture_output=True)
    tokens.write_text(f"{token},admin,1,system:masters\n")

    def start(program, **flags):
        words = [f"--{name.replace('_', '-')}={value}" for name, value in flags.items()]
        return Process(folder / f"{program}.log").run([program, *words], cwd=folder)

    def kubectl(*arguments, text=None):
        command = ["kubectl", "--kubeconfig=/dev/null", f"--cache-dir={folder}/cache"]
        command += [f"--server=https://127.0.0.1:{port}", f"--token={token}"]
        command += [f"--certificate-authority={folder}/apiserver.crt", *arguments]
        return subprocess.run(command, input=text, capture_output=True, text=True, timeout=60)

    etcd = start(
        "etcd", listen_client_urls=store, advertise_client_urls=store, listen_peer_urls=peer
    )
    server = start(
        "kube-apiserver",
        etcd_servers=store,
        bind_address="127.0.0.1",
        advertise_address="127.0.0.1",
        endpoint_reconciler_type="none",  # it would refuse a loopback address
        secure_port=port,
        cert_dir=folder,
        token_auth_file=tokens,
        service_account_key_file=key,
        service_account_signing_key_file=key,
        service_account_issuer="https://127.0.0.1",
        service_cluster_ip_range="10.0.0.0/24",
    )
    try:
        until(lambda: kubectl("get", "--raw=/readyz").returncode == 0, 180, server.log)
        levels = (f"pod-security.kubernetes.io/{mode}=restricted" for mode in ("enforce", "warn"))
        until(lambda: kubectl("get", "namespace", "default").returncode == 0)
        assert kubectl("label", "namespace", "default", *levels).returncode == 0
        assert kubectl("create", "serviceaccount", "default").returncode == 0
        print(kubectl("version").stdout)
        yield kubectl
    finally:
        server.kill()
        etcd.kill()


def dry_run(kubectl, text):
    flags = "--dry-run=server", "--validate=strict", "--warnings-as-errors"
    return kubectl("apply", *flags, "--filename=-", text=text)


def test_the_manifest_and_its_pod_pass_under_the_restricted_security_standard(kubectl):
    """No controller runs, so the pod is made here as the StatefulSet's would make it."""
    *_, stateful = yaml.safe_load_all(MANIFEST)
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "streamci-0"}}
    pod["spec"] = stateful["spec"]["template"]["spec"]
    for claim in stateful["spec"]["volumeClaimTemplates"]:
        name = claim["metadata"]["name"]
        pod["spec"]["volumes"].append({"name": name, "persistentVolumeClaim": {"claimName": name}})
    done = dry_run(kubectl, f"{MANIFEST}---\n{yaml.safe_dump(pod)}")
    assert done.returncode == 0 and done.stdout.count("created (server dry run)") == 4, done.stderr


@pytest.mark.parametrize(
    ("right", "wrong", "complaint"),
    [
        ("replicas:", "replica:", "unknown field"),
        ("labels: {app: streamci}", "labels: {app: other}", "does not match"),
        ("runAsNonRoot: true", "runAsNonRoot: false", "PodSecurity"),
    ],
)
def test_the_dry_run_refuses_a_broken_manifest(kubectl, right, wrong, complaint):
    done = dry_run(kubectl, MANIFEST.replace(right, wrong))
    assert done.returncode and complaint in done.stderr
