# Five made-up sensors for `docker compose --profile dashboard up`, each shaped like a real one.
# The attic's falls silent for 30 seconds in every 90.
say() { mosquitto_pub -h broker -t "$1" -m "$2"; }

# Climbs from $1 tenths of a degree, and falls back, once in $2 ticks.
celsius() {
  step=$((tick % $2))
  tenths=$(($1 + (step < $2 / 2 ? step : $2 - step)))
  echo "$((tenths / 10)).$((tenths % 10))"
}

tick=0
while sleep 2; do
  say zigbee2mqtt/kitchen "{\"temperature\": $(celsius 215 40), \"battery\": 97, \"update\": {\"state\": \"idle\"}}"
  say zigbee2mqtt/office "{\"temperature\": $(celsius 205 56), \"linkquality\": 120}"
  say tele/cellar/SENSOR "{\"DS18B20\": {\"Temperature\": $(celsius 160 24)}, \"TempUnit\": \"C\"}"
  say hall/status/temperature:0 "{\"id\": 0, \"tC\": $(celsius 190 34)}"
  if [ $((tick % 45)) -lt 30 ]; then say attic/celsius "$(celsius 225 70)"; fi
  tick=$((tick + 1))
done
