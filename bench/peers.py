"""Runs one peer on one piece of work, with its workers up before the clock starts, and prints the seconds."""

import os
import socket
import subprocess
import sys
import tempfile
import time


def start_workers(port, count):
    options = ["--cores=1", "--memory=1000", "--disk=4000", "--single-shot", "127.0.0.1", str(port)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return [
        subprocess.Popen(["work_queue_worker", "--workdir", tempfile.mkdtemp(dir="."), *options], **quiet)
        for _ in range(count)
    ]


def stop(workers):
    for worker in workers:
        worker.terminate()
    for worker in workers:
        worker.wait()


def work_queue(tasks, slots, argv):
    import work_queue as wq

    queue = wq.WorkQueue(0)
    workers = start_workers(queue.port, slots)
    # It takes in workers only while it has a task to wait for.
    deadline = time.time() + 60
    while queue.stats.workers_connected < slots:
        assert time.time() < deadline, "the workers did not all connect"
        # Of many that connect at once, some give up.
        workers = [worker for worker in workers if worker.poll() is None]
        workers += start_workers(queue.port, slots - len(workers))
        queue.submit(wq.Task("sleep 0.2"))
        while not queue.empty():
            queue.wait(1)
    # It is fastest with a short queue, so it is fed as it goes.
    window = max(32, 2 * slots)
    began, submitted, done = time.time(), 0, 0
    while done < tasks:
        while submitted < tasks and submitted - done < window:
            task = wq.Task(" ".join(argv))
            task.specify_cores(1)
            queue.submit(task)
            submitted += 1
        task = queue.wait(5)
        if task:
            assert task.return_status == 0
            done += 1
    took = time.time() - began
    stop(workers)
    return took


def makeflow(pairs, slots, produce, consume):
    with open("Makeflow", "w") as rules:
        rules.write("CORES=1\n")
        for i in range(pairs):
            rules.write(f"data-{i}:\n\t{produce} > data-{i}\n\nsum-{i}: data-{i}\n\t{consume} < data-{i} > sum-{i}\n\n")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # Debian's build starts MPI, which otherwise wants a daemon.
    without_mpi = dict(os.environ, OMPI_MCA_ess_singleton_isolated="1")
    # Workers back off if nothing listens yet, so they start just after it. Their
    # start is left out, in its favour: the clock runs from its first file to its last.
    flow = subprocess.Popen(
        ["makeflow", "-T", "wq", "-p", str(port), "Makeflow"], stdout=subprocess.DEVNULL, env=without_mpi
    )
    while (
        subprocess.run(["grep", "-qi", f":{port:04x} ", "/proc/net/tcp", "/proc/net/tcp6"], check=False).returncode != 0
    ):
        assert flow.poll() is None, "makeflow ended at once"
        time.sleep(0.01)
    workers = start_workers(port, slots)
    assert flow.wait() == 0
    stop(workers)
    stamps = [os.stat(name).st_mtime for name in os.listdir(".") if name.startswith(("data-", "sum-"))]
    return max(stamps) - min(stamps)


def dask_client(slots):
    from distributed import Client, LocalCluster

    # Tasks are child processes, so a few workers with many threads cost least.
    workers = min(slots, os.cpu_count())
    cluster = LocalCluster(
        n_workers=workers, threads_per_worker=slots // workers, host="127.0.0.1", dashboard_address=None, memory_limit=0
    )
    return Client(cluster)


def call(_, argv):
    subprocess.run(argv, check=True)


def dask(tasks, slots, argv):
    with dask_client(slots) as client:
        began = time.time()
        client.gather(client.map(call, range(tasks), argv=argv))
        return time.time() - began


def pipe(data, command):
    data = data if isinstance(data, bytes) else None
    return subprocess.run(command, shell=True, check=True, input=data, stdout=subprocess.PIPE).stdout


def dask_files(pairs, slots, produce, consume):
    with dask_client(slots) as client:
        began = time.time()
        client.gather(client.map(pipe, client.map(pipe, range(pairs), command=produce), command=consume))
        return time.time() - began


if __name__ == "__main__":
    name, count, slots, rest = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4:]
    if name in ("work-queue", "dask"):
        print({"work-queue": work_queue, "dask": dask}[name](count, slots, rest))
    else:
        print({"makeflow": makeflow, "dask-files": dask_files}[name](count, slots, *rest))
