# Brokers to try the package on. This file has not been run by this project's tests.
services:
  rabbitmq: # amqp://guest:guest@127.0.0.1:5672
    image: rabbitmq:4-management
    ports:
      - 127.0.0.1:5672:5672
      - 127.0.0.1:15672:15672
  artemis: # amqp://artemis:artemis@127.0.0.1:5673
    image: apache/activemq-artemis:latest-alpine
    environment:
      ARTEMIS_USER: artemis
      ARTEMIS_PASSWORD: artemis
    ports:
      - 127.0.0.1:5673:5672
      - 127.0.0.1:8161:8161
