! What the one-feature feeders share: head -- mid -- end, with an unbalanced load at mid.
new circuit.tiny bus1=head basekv=12.47 pu=1.02 mvasc3=200 mvasc1=180
new linecode.oh nphases=3 units=km
~ rmatrix=[0.29 | 0.10 0.30 | 0.09 0.10 0.28] xmatrix=[0.67 | 0.31 0.65 | 0.24 0.26 0.66]
~ cmatrix=[9.4 | -3.0 9.9 | -1.2 -1.9 8.9]
new line.first bus1=head bus2=mid linecode=oh length=2 units=km
new line.second bus1=mid bus2=end linecode=oh length=1.5 units=km
new load.ma bus1=mid.1 phases=1 kv=7.2 kw=400 kvar=150
new load.mb bus1=mid.2 phases=1 kv=7.2 kw=250 kvar=120
new load.mc bus1=mid.3 phases=1 kv=7.2 kw=320 kvar=60
set voltagebases=[12.47 4.16 0.48 0.208]
