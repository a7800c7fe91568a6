-- The ten slowest OK calls, and where their time went. The four parts add up to the delay.
SELECT calls.call_id,
       calls.lambda_name,
       calls.responder AS computer,
       calls.delay,
       calls.delay - dispatches.delay AS to_dispatcher,  -- Both ways, and any earlier attempts.
       dispatches.delay - executions.processing_time AS to_computer,  -- Both ways.
       executions.processing_time - executions.service_time AS waiting,
       executions.service_time AS working
FROM (SELECT * FROM calls WHERE code = 'OK' ORDER BY delay DESC LIMIT 10) AS calls
LEFT JOIN dispatches ON dispatches.call_id = calls.call_id AND dispatches.code = 'OK'
LEFT JOIN executions ON executions.call_id = calls.call_id AND executions.code = 'OK'
                    AND executions.node = calls.responder
ORDER BY calls.delay DESC;
