"""Small values by kind and key, in the table `key_values`."""

import json
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from streamer.service.backends.sqlite.database import Database, StorePart, delete_rows, transaction


class SqliteKeyValues(StorePart):
    """`KeyValues`. Nothing else writes them, so they are read from memory."""

    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._values: defaultdict[str, dict[str, Any]] = defaultdict(dict)

    def load(self) -> None:
        for rowid, name, value in self._db.execute("SELECT rowid, * FROM key_values").fetchall():
            try:
                kind, key = json.loads(name)
                self._values[kind][key] = json.loads(value)
            except (ValueError, TypeError):
                self._database.set_aside(f"value-{rowid}", (name, value))
                self._database.on_damage("key_value", "it is set aside")
                delete_rows(self._db, "key_values", [rowid])

    async def read(self, kind: str) -> Mapping[str, Any]:
        return dict(self._values[kind])

    async def write(self, kind: str, key: str, value: Any) -> None:
        await self._write(json.dumps([kind, key]), value)
        if value is None:
            self._values[kind].pop(key, None)
        else:
            self._values[kind][key] = json.loads(json.dumps(value))

    @transaction
    def _write(self, name: str, value: Any) -> None:
        if value is None:
            self._db.execute("DELETE FROM key_values WHERE name = ?", (name,))
        else:
            self._db.execute("REPLACE INTO key_values VALUES (?, ?)", (name, json.dumps(value)))
