import stat

import dask
import pytest
from distributed import Client, LocalCluster, Security

from fair_dask.cluster import TLSFiles, connect
from fair_dask.cluster.tls import ROLES, configured_security, temporary_certificate
from fair_dask.errors import ClusterError, InputError

pytest.importorskip("cryptography")


@pytest.fixture
def ours(tmp_path):
    with temporary_certificate(tmp_path) as files:
        yield files


@pytest.fixture
def address(ours):
    with dask.config.set(ours.settings()):
        security = configured_security(ROLES)
    with LocalCluster(
        n_workers=1,
        processes=False,
        security=security,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        yield cluster.scheduler_address


def test_keys_are_private_and_removed(tmp_path):
    with temporary_certificate(tmp_path) as files:
        assert stat.S_IMODE(files.key.stat().st_mode) == 0o600
        assert stat.S_IMODE(files.key.parent.stat().st_mode) == 0o700
    assert not list(tmp_path.iterdir())


def test_only_a_client_with_the_certificate_connects(address, ours, tmp_path):
    with temporary_certificate(tmp_path) as other:
        # The first trusts the scheduler, so only the scheduler's own check can refuse it.
        attempts = [(address, TLSFiles(ours.ca_file, other.cert, other.key)), (address, other)]
        for where, tls in [*attempts, (address.replace("tls", "tcp"), None)]:
            with (
                pytest.raises(ClusterError, match="Could not connect"),
                connect(scheduler=where, tls=tls, wait_timeout=0.5),
            ):
                pass
    with pytest.raises(OSError, match=r"(?i)connect|closed|ssl"):
        Client(address, security=_without_certificate(ours), timeout=0.5)
    with connect(scheduler=address.removeprefix("tls://"), tls=ours) as client:
        assert client.submit(abs, -2).result() == 2


def _without_certificate(files):
    import ssl

    class Anonymous(Security):
        def get_connection_args(self, role):
            context = ssl.create_default_context(cafile=files.ca_file)
            context.check_hostname = False
            return {"ssl_context": context}

    return Anonymous()


def test_unusable_files_are_named(ours, tmp_path):
    def refusal(files, address="tls://127.0.0.1:1"):
        with pytest.raises(InputError) as caught, connect(scheduler=address, tls=files):
            pass
        return str(caught.value)

    assert "does not exist" in refusal(TLSFiles(tmp_path / "absent", ours.cert, ours.key))
    assert "Give PEM files" in refusal(TLSFiles(ours.ca_file, ours.cert, ours.cert))
    assert "would not use them" in refusal(ours, "tcp://127.0.0.1:1")
    assert "Give tls=TLSFiles(" in refusal(None)
    ours.key.chmod(0o644)
    assert "chmod 600" in refusal(ours)
