"""`ringavg dashboard`: a live page, metrics and Home Assistant entities for one ring. Private.

It listens to two topics, heartbeats and results, and takes no part in any average.

- **Hearing.** `listening` holds the connection, and hands each message to the `RingMonitor` in
  `monitor`, which judges the ring's health. `heartbeats` and `mesh_links` keep what is known of the
  agents, for `ringavg status` too. `results` reads a result, `naming` tells which call it is of,
  and `recent` keeps each call's newest.
- **Keeping.** `history` stores each result in an SQLite `table` in memory, and with `--history`
  also in a `history_file`. `retention` drops old results from that file.
- **Showing.** `server` serves the page (the .html, .css and .js files here), the `metrics` and the
  CSV `export`, behind the `logins`. `home_assistant` works out what to publish to the broker.
"""
