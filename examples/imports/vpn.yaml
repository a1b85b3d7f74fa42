# custos import vpn.csv --mapping vpn.yaml
zone: "+01:00"
skew: 30s
fields:
  time: Connected
  principal: User
  action: Event
  address: Client address
  device: Computer
