
USER 0
COPY limits.txt /opt/ringavg-program/
ADD program.tar /opt/ringavg-program/
RUN cd /opt/ringavg-program/files && ln -s /opt/ringavg ../venv \
 && if [ -e ../needs.txt ]; then \
      pip --python /opt/ringavg/bin/python install --no-cache-dir -c ../limits.txt -r ../needs.txt; \
    fi
USER 10001:10001
