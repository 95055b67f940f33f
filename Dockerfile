# The static binary alone. `scripts/compose-up` prepares the context: `matinee`, and empty folders under
# `mounts`, from which new volumes take their owner.
FROM scratch
COPY matinee /matinee
COPY --chown=65532:65532 mounts /
USER 65532:65532
EXPOSE 7400 7410 7450 7500
ENTRYPOINT ["/matinee"]
