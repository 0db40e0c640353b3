# Constants of the SRAL radar budget, by calibration, satellite and instrument side.
#
#   l_ext_db          dB      10 log10 L_ext, the external path's loss
#   antenna_gain_db   dB      20 log10 G0, two-way, at boresight
#   att_cal1_db       dB      10 log10 ATT_CAL1
#   ptr_ref_sar_db    dB      10 log10 PTR_Ref_Power_SAR
#   ptr_ref_plrm_db   dB      10 log10 PTR_Ref_Power_PLRM
#   sar_azimuth_gain  linear  G_proc_Rx in SAR mode
#
# The note covers the Ku band alone. The sums under `fitted` are fitted to products, not published:
#
#   sum_db            dB      the C-band scale factor less its 4 pi, wavelength, range, cell area, AGC and sig0_cal terms
#   uncertainty_db    dB      one standard deviation, from the rounding of AGC and sig0_cal
#
# They rest on short land products of collections 003 and 004, at 813 to 815 km. No other calibration inherits them.
#
# `based_on` fills in the values that a listed satellite and side leaves out. It adds no satellite.
# A file of this form, named by the config key `calibrations`, is laid over this one.
format_version: 1
calibrations:
  pre-bc004:
    citation: EUM/RSP/TEN/23/1376566 v1A, section 4.1
    before_ipf: "06.17"
    based_on: bc004
    satellites:
      S3A:
        A: {sar_azimuth_gain: 1}
      S3B:
        A: {sar_azimuth_gain: 1}
    fitted:
      S3A:
        A: {c: {sum_db: -261.432, uncertainty_db: 0.004}}
      S3B:
        A: {c: {sum_db: -260.026, uncertainty_db: 0.004}}

  bc004:
    citation: EUM/RSP/TEN/23/1376566 v1A, section 3
    # Collections before 004 carry it too, once their IPF is 06.17 or later.
    from_baseline: "000.00"
    satellites:
      S3A:
        A:
          l_ext_db: -98.66
          antenna_gain_db: 83.80
          att_cal1_db: 33.242
          ptr_ref_sar_db: 38.739
          ptr_ref_plrm_db: 58.471
          sar_azimuth_gain: 64
      S3B:
        A:
          l_ext_db: -98.88
          antenna_gain_db: 83.90
          att_cal1_db: 34.476
          ptr_ref_sar_db: 37.435
          ptr_ref_plrm_db: 57.166
          sar_azimuth_gain: 64
    fitted:
      S3A:
        A: {c: {sum_db: -261.432, uncertainty_db: 0.004}}
      S3B:
        A: {c: {sum_db: -260.026, uncertainty_db: 0.004}}

  bc006.2:
    citation: EUM/RSP/TEN/23/1376566 v1A, section 4.3
    from_baseline: "006.02"
    based_on: bc004
    satellites:
      S3A:
        A: {l_ext_db: -97.70, antenna_gain_db: 84.30}
      S3B:
        A: {l_ext_db: -97.92, antenna_gain_db: 84.44}
