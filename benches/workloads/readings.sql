-- Fills, indexes, joins and groups a table of sensor readings.
CREATE TABLE sensors(id INTEGER PRIMARY KEY, site TEXT);
CREATE TABLE readings(sensor INTEGER, minute INTEGER, level REAL);
INSERT INTO sensors SELECT value, printf('site-%03d', value * 7 % 211) FROM generate_series(1, 4000);
INSERT INTO readings SELECT value * 7919 % 4000 + 1, value, value * 31 % 1009 / 8.0 FROM generate_series(1, 500000);
CREATE INDEX by_sensor ON readings(sensor, minute);
SELECT site, count(*), round(avg(level), 3) FROM sensors JOIN readings ON sensor = id GROUP BY site ORDER BY 3 DESC, 1 LIMIT 5;
UPDATE readings SET level = level * 2 WHERE minute % 5 = 0;
SELECT count(DISTINCT CAST(level AS TEXT) || sensor % 50) FROM readings;
