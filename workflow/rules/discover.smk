rule discover:
    """Enter the listing of the archives in the file catalogue, and make the inventory of it."""
    input:
        listing=SRAL.planned(layout.LISTING),
        manifest=SRAL.planned(layout.RUN_MANIFEST),
    output:
        catalogue=SRAL.file(layout.DISCOVERED),
        inventory=SRAL.file(layout.INVENTORY),
    log:
        SRAL.file(layout.log_file("discover")),
    localrule: True
    threads: 2
    params:
        job=SRAL.command("discover"),
    shell:
        "{params.job} {threads} 2>&1 | tee {log:q}"
