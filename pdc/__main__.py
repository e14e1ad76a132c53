from pdc.cli import app

app(prog_name="pdc")
