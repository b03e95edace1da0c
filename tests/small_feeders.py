"""A feeder small enough to work by hand."""

ONE_PHASE = """
new circuit.one bus1=head.1 phases=1 basekv=2.4 pu=1 r1=0 x1=1e-7 r0=0 x0=1e-7
new line.main bus1=head.1 bus2=end.1 phases=1 length=1 rmatrix=[0.5] xmatrix=[0.8] cmatrix=[0]
new load.l bus1=end.1 phases=1 kv=2.4 kw=300 kvar=100
set voltagebases=[4.156922]
calcvoltagebases
"""
