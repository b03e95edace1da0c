"""OpenDSS on the user's own file, so that it checks the reading as well as the equations."""

import numpy as np
from dss import DSSException

from derdispatch.engine.circuit import Engine
from derdispatch.errors import InputError, SolverError
from derdispatch.model.case import Case
from derdispatch.model.dispatch import Dispatch
from derdispatch.plants.plant import Plant, Replay
from derdispatch.plants.schedule import element_commands, shape_commands, shapes

HOUR = 3600.0  # a power flow has no memory, so any step may count as an hour


class OpenDssPlant(Plant):
    name = "opendss"
    tolerance_pu = 1e-6

    def __init__(self, case: Case) -> None:
        self._case = case
        self._engine: Engine | None = self._build()

    def replay(self, case: Case, dispatch: Dispatch) -> Replay:
        engine = self._engine = self._engine or self._build()
        named, table = shapes(case, dispatch), engine.circuit.LoadShapes
        for name, values in named.items():
            table.Name, table.Npts = name, len(values)
            table.Pmult, table.Qmult = values.real.copy(), values.imag.copy()
        voltages, losses_kw = [], []
        for step in range(len(dispatch.pv_kw)):
            try:
                engine.solve(hour=step)
            except (SolverError, DSSException):
                self.close()  # its voltages are no place to start the next step from
                row = case.start + step + 1
                raise SolverError(f"{self.name} found no power flow at step {row}") from None
            voltages.append(engine.voltage())
            losses_kw.append(engine.circuit.Losses[0] / 1e3)
        index = {node: k for k, node in enumerate(engine.nodes())}
        if not index.keys() >= case.feeder.node_index.keys():
            raise InputError(f"{engine.path} has changed since the case was read")
        order = [index[node] for node in case.feeder.node_index]
        return Replay(np.array(voltages)[:, order], np.array(losses_kw))

    def close(self) -> None:
        if self._engine is not None:
            self._engine.close()
            self._engine = None

    def _build(self) -> Engine:
        case = self._case
        engine = Engine(case.feeder.path)
        engine.freeze(case.feeder.controls, case.feeder.without)
        idle = shapes(case, Dispatch.idle(case))
        for command in (*shape_commands(idle, HOUR), *element_commands(engine, case, HOUR)):
            engine.run(command)
        return engine
