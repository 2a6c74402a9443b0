"""A store that answers as slowly as an object store, and keeps count."""

import asyncio
import time
from collections import Counter

from zarr.storage import WrapperStore


class Distant(WrapperStore):
    """`log` holds when each request ended, and `most` how many of each kind were ever in flight together."""

    def __init__(self, store, latency=0.0):
        super().__init__(store)
        self.latency, self.log, self.most, self.flying = latency, [], Counter(), Counter()

    def _with_store(self, store):
        other = type(self)(store)
        vars(other).update(latency=self.latency, log=self.log, most=self.most, flying=self.flying)
        return other

    async def travel(self, kind, key):
        self.flying[kind] += 1
        self.most[kind] = max(self.most[kind], self.flying[kind])
        await asyncio.sleep(self.latency)
        self.flying[kind] -= 1
        self.log.append((time.perf_counter(), f"{kind} {key}"))

    async def get(self, key, *arguments, **options):
        await self.travel("get", key)
        return await super().get(key, *arguments, **options)

    async def set(self, key, value):
        await self.travel("set", key)
        await super().set(key, value)

    async def delete(self, key):
        await self.travel("delete", key)
        await super().delete(key)

    async def list_prefix(self, prefix):
        await self.travel("list", prefix)
        async for key in super().list_prefix(prefix):
            yield key
