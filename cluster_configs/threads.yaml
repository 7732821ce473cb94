# Threads in the run's own process. It starts at once, but cannot spill to disk or survive a crash.
kind: threads
threads: 4
