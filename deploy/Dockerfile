# "make image" builds the static binaries, and runs this with them as its context.
FROM scratch AS shop
COPY shop /shop
USER 65532:65532
EXPOSE 8080
ENTRYPOINT ["/shop"]

FROM scratch AS hotkey
COPY hotkey /hotkey
# An empty directory, so that a new volume belongs to the console's user.
COPY --chown=65532:65532 data /data
USER 65532:65532
ENV HOTKEY_DATA_DIR=/data
EXPOSE 11111 9111 11112 8112 6380 9112
# It asks the port in HOTKEY_HTTP, so set that rather than --http.
HEALTHCHECK --interval=5s --timeout=4s --start-period=10s CMD ["/hotkey", "health"]
ENTRYPOINT ["/hotkey"]
CMD ["worker"]
