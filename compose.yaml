# One keyed server on http://127.0.0.1:8000. See docs/container.md.
name: jlsketch

services:
  jlsketch:
    build: .
    environment:
      JLSKETCH_API_KEY: ${JLSKETCH_API_KEY:?set it to a secret, such as the output of openssl rand -hex 24}
      JLSKETCH_READ_KEY: ${JLSKETCH_READ_KEY:-}
    ports:
      - ${JLSKETCH_PUBLISH:-127.0.0.1:8000}:8000
    volumes:
      - data:/data
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    init: true # As process 1, the server would ignore a SIGTERM that came while it starts.
    stop_grace_period: 2m # To drain, then checkpoint. A kill loses nothing, but slows the next start.
    restart: unless-stopped

volumes:
  data:
