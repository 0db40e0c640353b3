CROSS_SECTIONS = SRAL.parts("rcs", tables_of("rcs"))


rule rcs:
    """Compute the radar cross section of a job's L1A passes over the sites."""
    input:
        manifest=ancient(SRAL.planned(layout.manifest_file("rcs", "{key}"))),
        products=SRAL.of_its_audits("rcs", AUDITED_PRODUCTS),
    output:
        **CROSS_SECTIONS,
    log:
        SRAL.log("rcs"),
    threads: SRAL.threads("rcs")
    resources:
        mem_mb=SRAL.memory_mb("rcs"),
        runtime=SRAL.runtime_min("rcs"),
        sral_downloads=SRAL.downloads("rcs"),
    params:
        job=SRAL.command("rcs"),
    shell:
        "{params.job} {threads} {wildcards.key} 2>&1 | tee {log:q}"
