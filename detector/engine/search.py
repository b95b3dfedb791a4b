"""The search of a block: which pairs are correlated, and how."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from detector.arrays import Bool
from detector.config import Config
from detector.engine.block import Block, Pairs, Spans
from detector.engine.coarse import CoarsePass
from detector.engine.geometry import Geometry
from detector.engine.screen import Screen
from detector.engine.stats import Stats
from detector.library.library import Library
from detector.workers import Workers


class Cascade:
    def __init__(self, config, library, geometry, screen, workers, stats):
        self._coarse = CoarsePass(library, config, geometry, workers)
        self._screen=screen; self._stats=stats; self.T=len(library.ids); self.log=[]

    def __call__(self, block):
        z=np.concatenate(self._screen.scan(block, lambda h,s:s))
        with self._stats.timing("coarse"):
            t,h=np.divmod(np.arange(self.T*block.hops),block.hops)
            spans,hi=self._coarse.search(self._coarse.transform(block),Pairs(h,t))
        self.log.append((block.first_hop,z,hi.reshape(self.T,-1).T,block.recorded[:,:block.hops*512].copy()))
        return spans,np.full(block.hops,self.T)
