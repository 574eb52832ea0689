import shutil
import subprocess

import pytest


def promtool(*arguments, **options):
    if not (shutil.which("promtool") and shutil.which("prometheus")):
        pytest.skip("this needs prometheus and promtool, as from Debian's prometheus package")
    done = subprocess.run(["promtool", *arguments], capture_output=True, timeout=60, **options)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()
