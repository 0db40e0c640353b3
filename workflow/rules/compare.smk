COMPARED = SRAL.parts("compare", tables_of("compare"))


rule compare:
    """Split the difference between a job's products and their twins."""
    input:
        manifest=ancient(SRAL.planned(layout.manifest_file("compare", "{key}"))),
        products=SRAL.of_its_audits("compare", AUDITED_PRODUCTS),
    output:
        **COMPARED,
    log:
        SRAL.log("compare"),
    threads: SRAL.threads("compare")
    resources:
        mem_mb=SRAL.memory_mb("compare"),
        runtime=SRAL.runtime_min("compare"),
    params:
        job=SRAL.command("compare"),
    shell:
        "{params.job} {threads} {wildcards.key} 2>&1 | tee {log:q}"
