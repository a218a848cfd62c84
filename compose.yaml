# LocalStack, for people with Docker. docs/local.md says how to use it, and what has been tested.
services:
  localstack:
    image: localstack/localstack:4.14
    ports:
      - "127.0.0.1:4566:4566"
    environment:
      ENFORCE_IAM: "1"
      # Lets functions reach the stand-ins on this machine.
      LAMBDA_DOCKER_FLAGS: --add-host host.docker.internal:host-gateway
    volumes:
      # LocalStack runs each function in a container of its own.
      - /var/run/docker.sock:/var/run/docker.sock
