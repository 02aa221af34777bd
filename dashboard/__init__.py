"""`ringavg dashboard`: a live page, metrics and Home Assistant entities for one ring. Private.

It listens to two topics, heartbeats and results, and takes no part in any average.

- **Hearing.** `listening` holds the connection, and hands each message to the `RingMonitor` in
  `monitor`. That keeps what the `heartbeats` say of the agents and `mesh_links`, which `ringavg
  status` shows too, and the `recent` one of the `results` of each call, which `naming` tells apart.
  From both it judges the ring's health.
- **Keeping.** Each result goes to the `history`, which is an SQLite `table` in memory. With
  `--history` it is also one in a `history_file`, from which `retention` drops old results.
- **Showing.** `server` serves the page (the .html, .css and .js files here), the `metrics` and the
  CSV `export`, behind the `logins`. `home_assistant` works out what to publish to the broker.
"""
