import contextlib
import os
import pty
import sys
import termios

from jupyter_client.manager import start_new_kernel

NAME = "<img src=x> 漢字"


def test_a_terminal_gets_one_line_that_fits(pool, spawn):
    job = pool.submit({"name": NAME, "run": "true"})
    script = f"import gaggle; gaggle.Pool({pool.token!r}).job({job.id}).wait()"

    def shown(columns):
        terminal, side = pty.openpty()
        termios.tcsetwinsize(side, (24, columns))
        spawn(sys.executable, "-c", script, stderr=side, env={**os.environ, "TERM": "xterm", "PYTHONUTF8": "1"})
        os.close(side)
        text = b""
        with open(terminal, "rb", buffering=0) as screen, contextlib.suppress(OSError):  # that is how a terminal ends
            while part := screen.read(4096):
                text += part
        return text.decode().rpartition("\r\x1b[K")[2]

    title = f"job {job.id} {NAME}"
    assert shown(80) == f"{title} [{'#' * 20}] 1/1 (1 done)\r\n"
    assert shown(len(title) + 2) == f"{title[:-1]}\r\n"


def test_a_log_gets_no_progress(pool, capsys):
    pool.submit({"run": "true"}).wait()
    assert capsys.readouterr() == ("", "")


def test_a_notebook_gets_one_output_in_which_text_stays_text(pool, tmp_path):
    job = pool.submit({"name": NAME, "here": True, "run": "until [ -e go ]; do sleep 0.1; done"})
    outputs = []

    def collect(message):
        if message["msg_type"] in ("display_data", "update_display_data"):
            outputs.append((message["msg_type"], message["content"]["data"]["text/html"]))
            (tmp_path / "go").touch()

    manager, kernel = start_new_kernel(startup_timeout=180)
    try:
        cell = f"import gaggle; gaggle.Pool({pool.token!r}).job({job.id}).wait()"
        assert kernel.execute_interactive(cell, output_hook=collect, timeout=180)["content"]["status"] == "ok"
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel(now=True)
        job.cancel()
    kinds, pages = zip(*outputs)
    assert kinds[0] == "display_data"
    assert set(kinds[1:]) == {"update_display_data"}
    assert '<progress value="0" max="1">' in pages[0]
    assert '<progress value="1" max="1">' in pages[-1]
    assert all("&lt;img src=x&gt; 漢字" in page and "<img" not in page for page in pages)
