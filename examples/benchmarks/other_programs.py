"""Time skgmm beside programs that run apart: gretl, R and pydynpd.

Each is timed by its own clock, after it has read the data. One that is not installed
is skipped. pydynpd needs NumPy below 2.4, so PYDYNPD may name another Python.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

PROGRAMS = {
    "gretl": ["gretlcli", "-b"],
    "R": ["Rscript"],
    "pydynpd": [os.environ.get("PYDYNPD", sys.executable)],
}
GRETL = """
set verbose off
open "{data}" --quiet
{prepare}
scalar best = 1e9
loop 3
    set stopwatch
    {command}
    best = xmin(best, $stopwatch)
endloop
printf "RESULT %.12g %20.12g\\n", best, $coeff'
"""
R = """
suppressMessages({{ {prepare} }})
d <- read.csv("{data}")
times <- numeric(3)
for (i in 1:3) {{
    begun <- Sys.time()
    values <- {command}
    times[i] <- as.numeric(Sys.time() - begun, units = "secs")
}}
cat("RESULT", format(c(min(times), values), digits = 14), "\\n")
"""
PYDYNPD = """
import time, pandas
from pydynpd import regression
d = pandas.read_csv(r"{data}")
begun = time.perf_counter()
fit = regression.abond("{command}", d, {prepare}).models[0]
print("RESULT", time.perf_counter() - begun, *fit.regression_table["coefficient"])
"""


def timed(program: str, frame: Any, command: str, prepare: str = "") -> Any:
    """Return a program's time and estimates, or None if it is not installed."""
    if shutil.which(PROGRAMS[program][0]) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "data.csv"), Path(folder, "script.inp")
        frame.to_csv(data, index=False)
        template = {"gretl": GRETL, "R": R, "pydynpd": PYDYNPD}[program]
        if program == "R":
            prepare = prepare or "library(gmm); library(sandwich)"
        script.write_text(template.format(data=data, command=command, prepare=prepare))
        run = subprocess.run(
            [*PROGRAMS[program], script], capture_output=True, text=True
        )
    if "No module named" in run.stderr or "there is no package" in run.stderr:
        return None
    if "RESULT" not in run.stdout:
        raise RuntimeError(f"{program} failed:\n{run.stdout}{run.stderr}")
    values = np.array(run.stdout.split("RESULT")[-1].splitlines()[0].split(), float)
    return values[0], values[1:]


def fixest(frame: Any, fit: str) -> Any:
    """Time a call of R's fixest on every core, with its estimates and their errors."""
    command = f"{{f <- {fit}; c(coef(f), se(f))}}"
    return timed("R", frame, command, "library(fixest); setFixest_nthreads(0)")
