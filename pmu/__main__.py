from pmu.cli import app

app(prog_name="pmu")
