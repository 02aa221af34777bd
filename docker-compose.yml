# A ring of 6:  docker compose up --exit-code-from coordinator
# VALUE_1, VALUE_2 and so on, in the environment, replace the agents' values.
# Each agent works in a volume, and keeps its state there. To start afresh:  docker compose down -v

x-member: &member
  image: ringavg:checkout
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # The coordinator's service builds the image that all of them use.
  depends_on: [coordinator]

x-ring: &ring
  RINGAVG_BROKER: mqtt://broker:1883
  RINGAVG_RING: "default"
  RINGAVG_SIZE: "6"
  RINGAVG_TIMEOUT: "${RINGAVG_TIMEOUT:-}"
  RINGAVG_JOIN_TIMEOUT: "${RINGAVG_JOIN_TIMEOUT:-}"

x-agent: &agent
  <<: *ring
  RINGAVG_STATE_DIR: /var/lib/ringavg/state

# The ring has no logins, so nothing beyond this host may reach it.
networks:
  default: {internal: true}
  page: {}  # For the dashboard's port.

services:
  broker:
    image: eclipse-mosquitto:2
    command: ["sh", "-c", "ulimit -n `ulimit -Hn`; exec mosquitto -c /etc/ringavg/mosquitto.conf"]
    volumes: ["./deploy/templates/compose/mosquitto.conf:/etc/ringavg/mosquitto.conf:ro,z"]

  coordinator:
    <<: *member
    build: {context: ., dockerfile: deploy/Dockerfile}
    pull_policy: build
    depends_on: [broker]
    command: ["coordinator"]
    environment: *ring

  agent-1:
    <<: *member
    command: ["agent"]
    environment: {<<: *agent, RINGAVG_ID: "1", RINGAVG_VALUE: "${VALUE_1:-1}"}
    working_dir: /var/lib/ringavg
    volumes:
      - ringavg-agent-1:/var/lib/ringavg

  agent-2:
    <<: *member
    command: ["agent"]
    environment: {<<: *agent, RINGAVG_ID: "2", RINGAVG_VALUE: "${VALUE_2:-2}"}
    working_dir: /var/lib/ringavg
    volumes:
      - ringavg-agent-2:/var/lib/ringavg

  agent-3:
    <<: *member
    command: ["agent"]
    environment: {<<: *agent, RINGAVG_ID: "3", RINGAVG_VALUE: "${VALUE_3:-3}"}
    working_dir: /var/lib/ringavg
    volumes:
      - ringavg-agent-3:/var/lib/ringavg

  agent-4:
    <<: *member
    command: ["agent"]
    environment: {<<: *agent, RINGAVG_ID: "4", RINGAVG_VALUE: "${VALUE_4:-4}"}
    working_dir: /var/lib/ringavg
    volumes:
      - ringavg-agent-4:/var/lib/ringavg

  agent-5:
    <<: *member
    command: ["agent"]
    environment: {<<: *agent, RINGAVG_ID: "5", RINGAVG_VALUE: "${VALUE_5:-5}"}
    working_dir: /var/lib/ringavg
    volumes:
      - ringavg-agent-5:/var/lib/ringavg

  agent-6:
    <<: *member
    command: ["agent"]
    environment: {<<: *agent, RINGAVG_ID: "6", RINGAVG_VALUE: "${VALUE_6:-6}"}
    working_dir: /var/lib/ringavg
    volumes:
      - ringavg-agent-6:/var/lib/ringavg

  # A live ring of made-up sensors, at http://localhost:8321:  docker compose --profile dashboard up
  dashboard:
    <<: *member
    profiles: [dashboard]
    # It has no login, so its port is published only on this host's loopback.
    command: dashboard --host 0.0.0.0 --insecure --unit °C --history /var/lib/ringavg/history.db
    volumes: ["history:/var/lib/ringavg"]
    networks: [default, page]
    ports: ["127.0.0.1:8321:8321"]
    environment: &building
      RINGAVG_BROKER: mqtt://broker:1883
      RINGAVG_RING: building
      RINGAVG_SIZE: "5"
      RINGAVG_EVERY: "2"
      RINGAVG_MAX_AGE: "8"
      RINGAVG_RANGE: "-40:60"
      RINGAVG_FOREVER: "1"

  sensors:
    image: eclipse-mosquitto:2
    profiles: [dashboard]
    depends_on: [broker]
    command: ["sh", "/etc/ringavg/sensors.sh"]
    stop_signal: SIGKILL
    volumes: ["./deploy/sensors.sh:/etc/ringavg/sensors.sh:ro,z"]

  building:
    <<: &live
      <<: *member
      profiles: [dashboard]
      environment: *building
    command: coordinator --min-agents 3 --forever

  kitchen:
    <<: *live
    command: agent --id 1 --name Kitchen --topic zigbee2mqtt/kitchen --field temperature

  office:
    <<: *live
    command: agent --id 2 --name Office --topic zigbee2mqtt/office --field temperature

  cellar:
    <<: *live
    command: agent --id 3 --name Cellar --topic tele/cellar/SENSOR --field DS18B20.Temperature

  hall:
    <<: *live
    command: agent --id 4 --name Hall --topic hall/status/temperature:0 --field tC

  attic:
    <<: *live
    command: agent --id 5 --name Attic --topic attic/celsius

volumes:
  ringavg-agent-1:
  ringavg-agent-2:
  ringavg-agent-3:
  ringavg-agent-4:
  ringavg-agent-5:
  ringavg-agent-6:
  history:
