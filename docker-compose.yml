# Three coordinators, four unequal nodes and an edge, on a thin link. `scripts/compose-up` builds the image, makes
# the secrets and stocks the cluster; after that, any compose command works on it.

x-server: &server
  image: ${MATINEE_IMAGE:-matinee:local}
  user: "65532:65532"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-health: &health
  interval: 3s
  timeout: 10s
  retries: 5
  start_period: 10s

x-coordinator: &coordinator
  <<: *server
  command: [coordinator]
  secrets: [secret]
  healthcheck:
    <<: *health
    test: [CMD, /matinee, coordinator, --check]

x-coordinator-settings: &coordinator-settings
  MATINEE_DIR: /data
  MATINEE_MEMBER: c1=c1:7500,c2=c2:7500,c3=c3:7500
  MATINEE_SECRET_FILE: /run/secrets/secret
  MATINEE_LINK: ${MATINEE_LINK:-16Mbit}
  MATINEE_POLICY: ${MATINEE_POLICY:-threshold}
  MATINEE_REPAIR_AFTER: 30s

x-node: &node
  <<: *server
  command: [node]
  secrets: [secret, token]
  healthcheck:
    <<: *health
    test: [CMD, /matinee, node, --check]

x-node-settings: &node-settings
  MATINEE_COORDINATOR: c1:7500,c2:7500,c3:7500
  MATINEE_SECRET_FILE: /run/secrets/secret
  MATINEE_TOKEN_FILE: /run/secrets/token
  MATINEE_S3_LISTEN: 0.0.0.0:7410

services:
  c1:
    <<: *coordinator
    environment: {<<: *coordinator-settings, MATINEE_NAME: c1}
    volumes: ["c1:/data"]
  c2:
    <<: *coordinator
    environment: {<<: *coordinator-settings, MATINEE_NAME: c2}
    volumes: ["c2:/data"]
  c3:
    <<: *coordinator
    environment: {<<: *coordinator-settings, MATINEE_NAME: c3}
    volumes: ["c3:/data"]

  n1:
    <<: *node
    environment:
      <<: *node-settings
      MATINEE_NAME: n1
      MATINEE_ADVERTISE: n1:7450
      MATINEE_URL: http://${MATINEE_HOST:-127.0.0.1}:7401
      MATINEE_BANDWIDTH: 100Mbit
      MATINEE_STORAGE: 8GB
      MATINEE_DISK: /disk1,/disk2,/disk3
    volumes: ["n1-disk1:/disk1", "n1-disk2:/disk2", "n1-disk3:/disk3"]
    ports: ["${MATINEE_HOST:-127.0.0.1}:7401:7400", "${MATINEE_HOST:-127.0.0.1}:7411:7410"]
  n2:
    <<: *node
    environment:
      <<: *node-settings
      MATINEE_NAME: n2
      MATINEE_ADVERTISE: n2:7450
      MATINEE_URL: http://${MATINEE_HOST:-127.0.0.1}:7402
      MATINEE_BANDWIDTH: 80Mbit
      MATINEE_STORAGE: 6GB
      MATINEE_DISK: /disk1,/disk2
    volumes: ["n2-disk1:/disk1", "n2-disk2:/disk2"]
    ports: ["${MATINEE_HOST:-127.0.0.1}:7402:7400", "${MATINEE_HOST:-127.0.0.1}:7412:7410"]
  n3:
    <<: *node
    environment:
      <<: *node-settings
      MATINEE_NAME: n3
      MATINEE_ADVERTISE: n3:7450
      MATINEE_URL: http://${MATINEE_HOST:-127.0.0.1}:7403
      MATINEE_BANDWIDTH: 60Mbit
      MATINEE_STORAGE: 4GB
      MATINEE_DISK: /disk1,/disk2
    volumes: ["n3-disk1:/disk1", "n3-disk2:/disk2"]
    ports: ["${MATINEE_HOST:-127.0.0.1}:7403:7400", "${MATINEE_HOST:-127.0.0.1}:7413:7410"]
  n4:
    <<: *node
    environment:
      <<: *node-settings
      MATINEE_NAME: n4
      MATINEE_ADVERTISE: n4:7450
      MATINEE_URL: http://${MATINEE_HOST:-127.0.0.1}:7404
      MATINEE_BANDWIDTH: 40Mbit
      MATINEE_STORAGE: 2GB
      MATINEE_DISK: /disk1
    volumes: ["n4-disk1:/disk1"]
    ports: ["${MATINEE_HOST:-127.0.0.1}:7404:7400", "${MATINEE_HOST:-127.0.0.1}:7414:7410"]

  # An edge, such as a ship. It only dials out, and reaches the others by a network that can be taken away while its
  # viewers keep theirs.
  n5:
    <<: *node
    environment:
      <<: *node-settings
      MATINEE_NAME: n5
      MATINEE_EDGE: "true"
      MATINEE_PEER_LISTEN: 127.0.0.1:7450
      MATINEE_URL: http://${MATINEE_HOST:-127.0.0.1}:7405
      MATINEE_STORAGE: 2GB
      MATINEE_DISK: /disk1
    volumes: ["n5-disk1:/disk1"]
    ports: ["${MATINEE_HOST:-127.0.0.1}:7405:7400", "${MATINEE_HOST:-127.0.0.1}:7415:7410"]
    networks: [aboard, default]

networks:
  aboard:

volumes:
  c1:
  c2:
  c3:
  n1-disk1:
  n1-disk2:
  n1-disk3:
  n2-disk1:
  n2-disk2:
  n3-disk1:
  n3-disk2:
  n4-disk1:
  n5-disk1:

secrets:
  secret:
    file: ${MATINEE_SECRETS:-./.secrets}/secret
  token:
    file: ${MATINEE_SECRETS:-./.secrets}/token
